//! Matrices over GF(2): which input packets each output packet is the XOR of.

use fixedbitset::FixedBitSet;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct BitMatrix {
    pub column_count: usize,
    pub rows: Vec<FixedBitSet>,
}

impl BitMatrix {
    /// The plain reference that kernels are checked against. `inputs` and the result are packets
    /// laid end to end.
    pub fn multiply(&self, inputs: &[u8], packet_bytes: usize) -> Vec<u8> {
        let mut outputs = vec![0; self.rows.len() * packet_bytes];
        for (row, output) in self.rows.iter().zip(outputs.chunks_mut(packet_bytes)) {
            for column in row.ones() {
                xor_into(output, &inputs[column * packet_bytes..][..packet_bytes]);
            }
        }
        outputs
    }
}

pub(crate) fn xor_into(target: &mut [u8], source: &[u8]) {
    for (target, source) in target.iter_mut().zip(source) {
        *target ^= source;
    }
}
