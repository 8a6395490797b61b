//! `twillfs code` and `twillfs bench`. No test here depends on how fast anything runs.

use std::os::unix::process::CommandExt;

use assert_cmd::Command;
use serde_json::Value;
use twillfs::codec::{Codec, Family, Options, PACKET_BYTES, XCode};

use crate::support::*;

fn twillfs(words: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_twillfs"));
    command.args(words.split(' '));
    command
}

fn text(command: &mut Command) -> String {
    String::from_utf8(command.assert().success().get_output().stdout.clone()).unwrap()
}

fn json(command: &mut Command) -> Value {
    serde_json::from_str(&text(command.arg("--json"))).unwrap()
}

fn show(words: &str) -> Value {
    json(&mut twillfs(&format!("code show {words}")))
}

#[test]
fn counts_are_those_of_the_jerasure_manual() {
    for (words, ones, xors) in [
        (
            "--code cauchy -k 3 -m 3 -w 3 --matrix original",
            46,
            Some(28),
        ),
        (
            "--code cauchy -k 3 -m 3 -w 3 --matrix normalised",
            34,
            Some(24),
        ),
        (
            "--code cauchy -k 10 -m 2 -w 8 --matrix original",
            608,
            Some(469),
        ),
        (
            "--code cauchy -k 10 -m 2 -w 8 --matrix normalised",
            354,
            None,
        ),
        ("--code liberation -k 3 -w 7", 44, Some(30)),
    ] {
        let shown = show(&format!("{words} --schedule smart"));
        assert_eq!(shown["ones"], ones, "{words}");
        assert!(
            xors.is_none_or(|xors| shown["xors"] == xors),
            "{words}: {}",
            shown["xors"]
        );
    }
}

#[test]
fn shipped_codes_are_under_every_ceiling_and_12_percent_under_on_average() {
    let ceilings = [
        (6, 2, 50),
        (6, 3, 79),
        (6, 4, 113),
        (8, 2, 75),
        (8, 3, 119),
        (8, 4, 166),
        (10, 2, 102),
        (10, 3, 164),
        (10, 4, 219),
        (10, 6, 342),
    ];
    let ratios = ceilings.map(|(k, m, ceiling)| {
        show(&format!("--code cauchy -k {k} -m {m} -w 4"))["xors"]
            .as_f64()
            .unwrap()
            / f64::from(ceiling)
    });
    assert!(ratios.iter().all(|&ratio| ratio <= 1.0), "{ratios:?}");
    assert!(
        ratios.iter().sum::<f64>() / ratios.len() as f64 <= 0.88,
        "{ratios:?}"
    );
}

#[test]
fn the_bitmatrix_shown_is_the_one_that_encodes() {
    for &family in Family::ALL {
        let codec = Codec::new(code_of(family, 4)).unwrap();
        let (m, w) = (codec.code().m(), codec.code().w());
        let data = noise(4, codec.cell_bytes());
        let packets: Vec<&[u8]> = data
            .iter()
            .flat_map(|strip| strip.chunks(PACKET_BYTES))
            .collect();
        let shown = show(&format!("--code {family} -k 4 -m {m}"));
        let mut parity = Vec::new();
        for row in shown["bitmatrix"].as_array().unwrap() {
            let chosen = row
                .as_str()
                .unwrap()
                .chars()
                .zip(&packets)
                .filter(|&(bit, _)| bit == '1');
            parity.extend((0..PACKET_BYTES).map(|byte| {
                chosen
                    .clone()
                    .fold(0, |sum, (_, packet)| sum ^ packet[byte])
            }));
        }
        assert_eq!(shown["w"], w);
        assert!(parity == parity_of(&codec, &data).concat(), "{family}");
    }
}

#[test]
fn the_equations_shown_have_the_xors_counted() {
    for words in [
        "--code star -k 5",
        "--code cauchy -k 6 -m 3",
        "--code x-code -k 3 --schedule direct",
    ] {
        let equations = text(&mut twillfs(&format!("code show {words} --equations")));
        assert_eq!(
            show(words)["xors"],
            equations.matches('^').count(),
            "{words}"
        );
    }
}

/// Takes the number of strips, the first that holds parity, and their size.
const C_MAIN: &str = r"
#include <stdio.h>
#include <stdlib.h>

int main(int count, char **words) {
    unsigned char *strips[40];
    if (count != 4) return 1;
    int strip_count = atoi(words[1]), first_parity = atoi(words[2]), strip_bytes = atoi(words[3]);
    for (int i = 0; i < strip_count; i++)
        if (fread(strips[i] = malloc(strip_bytes), strip_bytes, 1, stdin) != 1) return 1;
    twillfs_encode((const unsigned char *const *)strips, strips + first_parity, strip_bytes, 64);
    for (int i = first_parity; i < strip_count; i++) fwrite(strips[i], strip_bytes, 1, stdout);
    return 0;
}
";

#[test]
fn the_emitted_c_gives_the_same_parity_as_the_kernels() {
    let folder = tempfile::tempdir().unwrap();
    let run_c = |words: &str, stripe: &Strips, first_parity| {
        let source = text(&mut twillfs(&format!("code show {words} --emit-c"))) + C_MAIN;
        let program = compile_c(
            folder.path(),
            &source,
            &["-std=c99", "-Wall", "-Wextra", "-Werror"],
        );
        filter(
            &program,
            &[stripe.len(), first_parity, stripe[0].len()],
            stripe,
        )
    };
    for (family, k) in Family::ALL
        .iter()
        .map(|&family| (family, 6))
        .chain([(Family::Cauchy, 1)])
    {
        let codec = Codec::new(code_of(family, k)).unwrap();
        let m = codec.code().m();
        let stripe = noise(k + m, 3 * codec.cell_bytes());
        assert!(
            run_c(&format!("--code {family} -k {k} -m {m}"), &stripe, k)
                == parity_of(&codec, &stripe[..k]),
            "{family}"
        );
    }
    let x_code = XCode::new(7, Options::default()).unwrap();
    let mut stripe = noise(7, 3 * x_code.cell_bytes());
    let from_c = run_c("--code x-code -k 5", &stripe, 0);
    x_code.encode(&mut views_mut(&mut stripe)).unwrap();
    assert!(from_c == stripe);
}

#[test]
fn both_searches_are_repeatable_and_improve_on_where_they_start() {
    for method in ["annealing", "genetic"] {
        let search = |evaluations| {
            json(&mut twillfs(&format!(
                "code optimize -k 6 -m 3 --seed 5 --method {method} --evaluations {evaluations}"
            )))
        };
        let found = search(400);
        assert_eq!(found, search(400));
        assert!(
            found["cost"].as_u64() < search(1)["cost"].as_u64(),
            "{method}"
        );
    }
}

#[test]
fn the_environment_forces_a_tier() {
    let words = "bench codec -k 4 -m 2 --seconds 0";
    for isa in tiers().filter_map(|tier| tier.isa) {
        assert_eq!(
            json(twillfs(words).env("TWILLFS_ISA", isa.to_string()))["isa"],
            isa.to_string()
        );
    }
    twillfs(words).env("TWILLFS_ISA", "mmx").assert().code(2);
}

#[test]
fn a_host_that_forbids_executable_memory_gets_the_portable_tier() {
    let mut command = std::process::Command::new(env!("CARGO_BIN_EXE_twillfs"));
    command.args("bench codec -k 4 -m 2 --seconds 0".split(' '));
    let no_argument: libc::c_ulong = 0;
    let prctl = move |option, value: libc::c_ulong| {
        // SAFETY: these options take no pointers.
        unsafe { libc::prctl(option, value, no_argument, no_argument, no_argument) }
    };
    if prctl(libc::PR_GET_MDWE, 0) < 0 {
        return eprintln!("skipped: Linux can forbid executable memory only since 6.3");
    }
    let forbid = move || {
        prctl(libc::PR_SET_MDWE, libc::PR_MDWE_REFUSE_EXEC_GAIN.into());
        Ok(())
    };
    // SAFETY: the child makes one system call before it executes the program.
    unsafe { command.pre_exec(forbid) };
    assert_eq!(json(&mut Command::from_std(command))["isa"], "portable");
}

#[test]
fn every_benchmark_gives_its_figures_and_a_chart() {
    let folder = tempfile::tempdir().unwrap();
    for (words, fields) in [
        (
            "codec --code star -k 5 --strip-size 5000 --pool 1M",
            &["encode_gbps", "decode_gbps"][..],
        ),
        ("codec --code x-code -k 5", &["encode_gbps", "decode_gbps"]),
        (
            "codec -k 6 -m 3 --jerasure libJerasure.so.2",
            &["encode_times_jerasure"],
        ),
        (
            "lt -k 64 --coverage threshold --size 1M --trials 5",
            &["overhead", "decode_gbps"],
        ),
        ("techniques", &["uezato_matrix_xors"]),
        ("scheduling", &[]),
        ("families", &[]),
        ("threads", &[]),
    ] {
        let chart = folder.path().join("chart.svg");
        let report = json(
            twillfs(&format!("bench {words} --seconds 0"))
                .arg("--svg")
                .arg(&chart),
        );
        assert!(
            fields
                .iter()
                .all(|field| report[field].as_f64() > Some(0.0)),
            "{words}: {report}"
        );
        let title = report["tables"][0]["title"].as_str().unwrap();
        assert!(
            std::fs::read_to_string(chart).unwrap().contains(title),
            "{words}"
        );
    }
}

#[test]
fn impossible_requests_are_usage_errors() {
    for words in [
        "code show --code raid7 -k 4",
        "code show --code rdp -k 4 -m 3",
        "code show --code x-code -k 4",
        "code show --code rdp -k 4 --matrix original",
        "code show -k 0 -m 2",
        "code optimize -k 10 -m 4 -w 3",
        "code show -k 33 -m 2",
        "code optimize -k 200 -m 56",
        "bench codec -k 255 -m 2",
        "bench codec --code x-code -k 18446744073709551615",
        "bench codec --strip-size 1T",
        "bench lt -k 0",
        "bench lt --delta 2",
    ] {
        twillfs(words).assert().code(2);
    }
}
