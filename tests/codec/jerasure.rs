//! Jerasure as an independent oracle.

use twillfs::codec::{Code, Codec, Family};

use crate::support::*;

/// Takes the construction (0 Liberation, 1 Blaum-Roth, 2 a matrix), k, m, w, the packet size, the
/// strip size and any coefficients.
const ENCODER: &str = r#"
#include <stdio.h>
#include <stdlib.h>
#include <jerasure.h>
#include <liberation.h>

int main(int count, char **words) {
    int numbers[300];
    for (int i = 1; i < count; i++) numbers[i - 1] = atoi(words[i]);
    int kind = numbers[0], k = numbers[1], m = numbers[2], w = numbers[3];
    int packet_bytes = numbers[4], strip_bytes = numbers[5];
    int *bits = kind == 0 ? liberation_coding_bitmatrix(k, w)
              : kind == 1 ? blaum_roth_coding_bitmatrix(k, w)
              : jerasure_matrix_to_bitmatrix(k, m, w, numbers + 6);
    char *strips[40];
    for (int i = 0; i < k + m; i++) strips[i] = malloc(strip_bytes);
    for (int i = 0; i < k; i++)
        if (fread(strips[i], strip_bytes, 1, stdin) != 1) return 1;
    int **schedule = jerasure_smart_bitmatrix_to_schedule(k, m, w, bits);
    jerasure_schedule_encode(k, m, w, schedule, strips, strips + k, strip_bytes, packet_bytes);
    for (int i = k; i < k + m; i++) fwrite(strips[i], strip_bytes, 1, stdout);
    return 0;
}
"#;

#[test]
fn parity_is_byte_for_byte_jerasures() {
    let folder = tempfile::tempdir().unwrap();
    let program = compile_c(
        folder.path(),
        ENCODER,
        &["-I/usr/include/jerasure", "-lJerasure"],
    );
    for (kind, family) in [Family::Liberation, Family::BlaumRoth, Family::Cauchy]
        .into_iter()
        .enumerate()
    {
        let mut codes = [2, 3, 4, 6, 10, 11, 16, 32]
            .map(|k| code_of(family, k))
            .to_vec();
        if family == Family::Cauchy {
            codes.extend((2..=8).map(|w| Code::with_w(family, 2, 2, w).unwrap()));
        }
        for (code, packet_bytes) in codes.iter().flat_map(|code| [(code, 64), (code, 1024)]) {
            let codec =
                Codec::with_options(code.clone(), options(|it| it.packet_bytes = packet_bytes))
                    .unwrap();
            let data = noise(code.k(), 3 * codec.cell_bytes());
            let mut arguments = vec![
                kind,
                code.k(),
                code.m(),
                code.w(),
                packet_bytes,
                data[0].len(),
            ];
            arguments.extend(code.coefficients().iter().map(|&entry| usize::from(entry)));
            assert!(
                parity_of(&codec, &data) == filter(&program, &arguments, &data),
                "{codec:?}"
            );
        }
    }
}
