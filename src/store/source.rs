//! Pieces of data, read as if they were joined end to end.

use std::ops::Range;

use bytes::Bytes;

pub struct Source {
    pieces: Vec<Bytes>,
    ends: Vec<usize>,
}

impl Source {
    pub fn new(pieces: Vec<Bytes>) -> Self {
        let mut end = 0;
        let advance = |piece: &Bytes| {
            end += piece.len();
            end
        };
        Self {
            ends: pieces.iter().map(advance).collect(),
            pieces,
        }
    }

    pub fn length(&self) -> usize {
        self.ends.last().copied().unwrap_or(0)
    }

    /// The pieces that hold a range, each with its part of it.
    fn parts(&self, range: Range<usize>) -> impl Iterator<Item = (&Bytes, Range<usize>)> {
        let first = self.ends.partition_point(|&end| end <= range.start);
        let later = self.pieces[first..].iter().zip(&self.ends[first..]);
        later.map_while(move |(piece, &end)| {
            let start = end - piece.len();
            let part = || range.start.saturating_sub(start)..range.end.min(end) - start;
            (start < range.end).then(|| (piece, part()))
        })
    }

    pub fn slices(&self, range: Range<usize>) -> impl Iterator<Item = Bytes> {
        self.parts(range).map(|(piece, part)| piece.slice(part))
    }

    /// Fills `out` with a range, and then with zeros. So does whatever lies past the end.
    pub fn copy(&self, range: Range<usize>, mut out: &mut [u8]) {
        for (piece, part) in self.parts(range) {
            let (now, later) = out.split_at_mut(part.len());
            now.copy_from_slice(&piece[part]);
            out = later;
        }
        out.fill(0);
    }

    /// A range in one piece, which is `spare` only if need be.
    pub fn joined<'a>(&'a self, range: Range<usize>, spare: &'a mut Vec<u8>) -> &'a [u8] {
        match self.parts(range.clone()).next() {
            Some((piece, part)) if part.len() == range.len() => &piece[part],
            _ => {
                spare.resize(range.len(), 0);
                self.copy(range, spare);
                spare
            }
        }
    }
}
