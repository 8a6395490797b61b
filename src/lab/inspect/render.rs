//! A code as text: its bitmatrix, its equations, or a C function.

use crate::codec::schedule::{Equations, Term};
use crate::lab::choice::Chosen;

/// With gaps between the strips.
pub(super) fn bitmatrix(rows: &[String], w: usize) -> String {
    let spaced = |row: &String| {
        (0..row.len())
            .step_by(w)
            .map(|at| &row[at..at + w])
            .collect::<Vec<_>>()
            .join(" ")
    };
    let strips = rows
        .chunks(w)
        .map(|rows| rows.iter().map(spaced).collect::<Vec<_>>().join("\n"));
    strips.collect::<Vec<_>>().join("\n\n")
}

/// `d2.1` is packet 1 of data strip 2, `p0.1` likewise of parity, and `t3` an intermediate.
pub(super) fn equations(chosen: &Chosen, equations: &Equations) -> String {
    let packet = |array: &str, strip, packet| format!("{}{strip}.{packet}", &array[..1]);
    assignments(chosen, equations, packet, "").join("\n")
}

pub(super) fn c_function(chosen: &Chosen, equations: &Equations) -> String {
    let (name, (k, m, w)) = (chosen.name(), chosen.shape());
    let packet =
        |array: &str, strip, packet| format!("{array}[{strip}][at + {packet} * packet_bytes]");
    let statements = assignments(chosen, equations, packet, "const unsigned char ");
    let body: String = statements
        .iter()
        .map(|statement| format!("            {statement};\n"))
        .collect();
    let aliasing = match chosen {
        Chosen::Code(_) => "",
        Chosen::XCode { .. } => {
            "\n   Every strip holds both, so pass the same strips as data and as parity."
        }
    };
    format!(
        "#include <stddef.h>

/* Encodes {name} {k}+{m}. strip_bytes is a whole number of cells, each of {w} packets.{aliasing} */
void twillfs_encode(const unsigned char *const *data, unsigned char *const *parity,
                    size_t strip_bytes, size_t packet_bytes)
{{
    for (size_t cell = 0; cell < strip_bytes; cell += {w} * packet_bytes) {{
        for (size_t at = cell; at < cell + packet_bytes; at++) {{
{body}        }}
    }}
}}"
    )
}

/// `name_packet` takes "data" or "parity", a strip and a packet. `declaration` goes before each
/// intermediate.
fn assignments(
    chosen: &Chosen,
    equations: &Equations,
    name_packet: impl Fn(&str, usize, usize) -> String,
    declaration: &str,
) -> Vec<String> {
    let (k, m, w) = chosen.shape();
    let (data_packets, parity_packets, first_parity) = match chosen {
        Chosen::Code(_) => (w, w, 0),
        Chosen::XCode { .. } => (k, m, k),
    };
    let output_name = |output: usize| {
        name_packet(
            "parity",
            output / parity_packets,
            first_parity + output % parity_packets,
        )
    };
    let output_of = |term: Term| equations.outputs.iter().position(|&output| output == term);

    let mut names: Vec<String> = (0..equations.input_count)
        .map(|input| name_packet("data", input / data_packets, input % data_packets))
        .collect();
    let mut lines = Vec::new();
    let mut intermediates = 0..;
    for sum in &equations.sums {
        let (declaration, name) = match output_of(names.len()) {
            Some(output) => ("", output_name(output)),
            None => (
                declaration,
                format!("t{}", intermediates.next().unwrap_or(0)),
            ),
        };
        let operands: Vec<&str> = sum.iter().map(|&term| names[term].as_str()).collect();
        lines.push(format!("{declaration}{name} = {}", operands.join(" ^ ")));
        names.push(name);
    }
    let copies = equations
        .outputs
        .iter()
        .enumerate()
        .filter(|&(output, &term)| names[term] != output_name(output));
    lines
        .extend(copies.map(|(output, &term)| format!("{} = {}", output_name(output), names[term])));
    lines
}
