//! Output of any length inside a conversation. Each chunk has its length first, and the last is empty.

use std::io::{self, IoSlice, Read, Write};

pub struct Chunks<W>(pub W);

impl<W: Write> Chunks<W> {
    pub fn end(mut self) -> io::Result<()> {
        self.0.write_all(&0u32.to_le_bytes())
    }
}

impl<W: Write> Write for Chunks<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let bytes = &bytes[..bytes.len().min(u32::MAX as usize)];
        let length = (bytes.len() as u32).to_le_bytes();
        let mut slices = [IoSlice::new(&length), IoSlice::new(bytes)];
        let mut rest = &mut slices[..if bytes.is_empty() { 0 } else { 2 }];
        while !rest.is_empty() {
            match self.0.write_vectored(rest) {
                Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                Ok(count) => IoSlice::advance_slices(&mut rest, count),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The length of the next chunk, unless it is the last.
pub fn next_length(input: &mut impl Read) -> io::Result<Option<u64>> {
    let mut length = [0; 4];
    input.read_exact(&mut length)?;
    Ok(Some(u32::from_le_bytes(length).into()).filter(|&it| it > 0))
}
