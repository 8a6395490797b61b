//! Reads the fuzzer's input as choices and edits.

/// Yields zeros once it has run out.
pub struct Edits<'a>(pub &'a [u8]);

impl Edits<'_> {
    pub fn is_spent(&self) -> bool {
        self.0.is_empty()
    }

    pub fn byte(&mut self) -> u8 {
        self.0.split_off_first().copied().unwrap_or(0)
    }

    pub fn below(&mut self, end: usize) -> usize {
        let bytes = end.saturating_sub(1).checked_ilog(256).unwrap_or(0) + 1;
        (0..bytes).fold(0, |number, _| number << 8 | usize::from(self.byte())) % end.max(1)
    }

    /// Makes from one to four edits.
    pub fn apply(&mut self, bytes: &mut Vec<u8>) {
        for _ in 0..=self.below(4) {
            let at = self.below(bytes.len());
            let (replaced, new) = match self.below(8) {
                0 => (bytes.len(), Vec::new()),
                1 => (0, vec![self.byte()]),
                2 | 3 => (varint_bytes(bytes.get(at)), self.extreme_varint()),
                _ => (1, vec![self.byte()]),
            };
            bytes.splice(at..bytes.len().min(at + replaced), new);
        }
    }

    /// A number next to a power of two, as bincode writes it.
    fn extreme_varint(&mut self) -> Vec<u8> {
        let power = 1u64.checked_shl(self.below(65) as u32).unwrap_or(0);
        let number = power.wrapping_sub(self.below(3) as u64);
        let mut encoded = Vec::new();
        crate::base::record::encode_into(&number, &mut encoded);
        encoded
    }
}

fn varint_bytes(first: Option<&u8>) -> usize {
    match first {
        Some(251) => 3,
        Some(252) => 5,
        Some(253) => 9,
        _ => 1,
    }
}
