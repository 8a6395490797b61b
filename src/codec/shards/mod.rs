//! Bytes of any length, as shards that know their place and carry their own checksums.

mod frame;

use std::io::{self, Read, Write};

use super::strips::StripSet;
use super::{Codec, Error};
use frame::{Frame, Framing, HEADER_BYTES, Stripe, new_digest};

/// Why [`Codec::split_stream`] or [`Codec::join_stream`] stopped.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StreamError {
    /// The data or the shards will not do.
    #[error(transparent)]
    Codec(#[from] Error),

    /// The data could not be read or written.
    #[error("cannot read or write the data: {0}")]
    Data(#[source] io::Error),

    /// A shard could not be written, or could not be read and was needed.
    #[error("cannot read or write the shard at place {place} of the list: {source}")]
    Shard {
        /// Its place in the list that was given, from 0.
        place: usize,
        /// What its reader or writer said.
        source: io::Error,
    },
}

impl StreamError {
    fn in_memory(self) -> Error {
        match self {
            Self::Codec(error) => error,
            other => Error::Buffers(other.to_string()),
        }
    }
}

impl Codec {
    /// Makes k+m shards of one length from data of any length but zero. [`Codec::join`] gets it back
    /// from any k, under the same [`Code`](super::Code) and packet size.
    ///
    /// ```
    /// use twillfs::codec::{Code, Codec};
    ///
    /// let codec = Codec::new(Code::auto(4, 2)?)?;
    /// let shards = codec.split(b"the only copy")?;
    /// assert_eq!(codec.join(&shards[2..])?, b"the only copy");
    /// # Ok::<(), twillfs::codec::Error>(())
    /// ```
    pub fn split(&self, data: &[u8]) -> Result<Vec<Vec<u8>>, Error> {
        let (k, framing) = (self.code().k(), Framing::of(self));
        let frame_count = data.len() / framing.full_stripe_bytes() + 1;
        let shard_bytes = frame_count * HEADER_BYTES + framing.strip_bytes(data.len());
        let mut shards =
            Vec::from_iter((0..k + self.code().m()).map(|_| Vec::with_capacity(shard_bytes)));
        (self.split_stream(data, &mut shards)).map_err(StreamError::in_memory)?;
        Ok(shards)
    }

    /// The data that [`Codec::split`] was given, from k or more of its shards in any order.
    ///
    /// Wrong bytes in a shard are found, and the shards beyond k make up for them. A shard that has
    /// been cut short is an error: leave it out.
    pub fn join(&self, shards: impl IntoIterator<Item: AsRef<[u8]>>) -> Result<Vec<u8>, Error> {
        let shards = Vec::from_iter(shards);
        let mut readers = Vec::from_iter(shards.iter().map(AsRef::as_ref));
        let lengths = || readers.iter().map(|shard| shard.len());
        let [shortest, longest] = [lengths().min(), lengths().max()].map(|it| it.unwrap_or(0));
        if shortest != longest {
            return Err(Error::UnequalShards { shortest, longest });
        }
        let mut data = Vec::with_capacity(readers.len().min(self.code().k()) * longest);
        (self.join_stream(&mut readers, &mut data)).map_err(StreamError::in_memory)?;
        Ok(data)
    }

    /// [`Codec::split`] from a reader to k+m writers, holding about 64 KiB for each. It flushes them,
    /// and returns the length of the data.
    ///
    /// ```
    /// use twillfs::codec::{Code, Codec};
    ///
    /// let codec = Codec::new(Code::auto(2, 1)?)?;
    /// let (mut shards, mut found) = ([vec![], vec![], vec![]], vec![]);
    /// codec.split_stream(&b"the only copy"[..], &mut shards)?;
    /// codec.join_stream(&mut [&shards[2][..], &shards[0][..]], &mut found)?;
    /// assert_eq!(found, b"the only copy");
    /// # Ok::<(), twillfs::codec::StreamError>(())
    /// ```
    pub fn split_stream(
        &self,
        mut data: impl Read,
        shards: &mut [impl Write],
    ) -> Result<u64, StreamError> {
        let (k, m, framing) = (self.code().k(), self.code().m(), Framing::of(self));
        if shards.len() != k + m {
            let complaint = format!("expected {} writers, not {}", k + m, shards.len());
            return Err(Error::Buffers(complaint).into());
        }
        let (mut buffer, mut digest, mut total) = (Vec::new(), new_digest(), 0);
        loop {
            read_up_to(&mut data, framing.full_stripe_bytes(), &mut buffer)
                .map_err(StreamError::Data)?;
            total += buffer.len() as u64;
            if total == 0 {
                return Err(Error::EmptyData.into());
            }
            digest.update(&buffer);
            let stripe = Stripe {
                data_bytes: buffer.len(),
                digest: digest.finalize(),
            };
            let strip_bytes = framing.strip_bytes(stripe.data_bytes);
            let mut strips = cut(&mut buffer, k + m, strip_bytes);
            let (sources, parity) = strips.split_at_mut(k);
            self.encode(&Vec::from_iter(sources.iter().map(|it| &**it)), parity)?;

            let is_last = stripe.data_bytes < framing.full_stripe_bytes();
            for (index, (shard, strip)) in shards.iter_mut().zip(strips).enumerate() {
                let written = framing.write(
                    &Frame {
                        index,
                        stripe,
                        strip,
                    },
                    shard,
                );
                let flushed = written.and_then(|()| if is_last { shard.flush() } else { Ok(()) });
                flushed.map_err(|source| StreamError::Shard {
                    place: index,
                    source,
                })?;
            }
            if is_last {
                return Ok(total);
            }
        }
    }

    /// [`Codec::join`] from k or more readers to a writer, holding about 64 KiB for each. It flushes
    /// the writer, and returns the length of the data.
    ///
    /// A reader that fails or ends early counts as lost from there on. Nothing is written before it
    /// has been checked, so after an error the writer has a true start of the data.
    pub fn join_stream(
        &self,
        shards: &mut [impl Read],
        mut data: impl Write,
    ) -> Result<u64, StreamError> {
        let (k, framing) = (self.code().k(), Framing::of(self));
        if shards.len() < k {
            let (available, needed) = (shards.len(), k);
            return Err(Error::TooManyErasures { available, needed }.into());
        }
        let frame_bytes = HEADER_BYTES + framing.full_stripe_bytes() / k;
        // The latest frame of each shard, or why it has no more.
        let mut latest = Vec::from_iter(shards.iter().map(|_| io::Result::Ok(Vec::new())));
        let (mut rebuilt, mut digest, mut total) = (Vec::new(), new_digest(), 0);
        loop {
            for (shard, latest) in shards.iter_mut().zip(&mut latest) {
                if let Ok(bytes) = latest
                    && let Err(error) = read_up_to(shard, frame_bytes, bytes)
                {
                    *latest = Err(error);
                }
            }
            let frames = Vec::from_iter(latest.iter().flatten().filter_map(|it| framing.parse(it)));
            if frames.len() < k {
                let intact = frames.len();
                return Err(why_too_few(latest, &framing, intact, k));
            }
            let stripe = frames[0].stripe;
            let pieces = self.data_of(frames, &mut rebuilt)?;
            pieces.iter().for_each(|piece| digest.update(piece));
            if digest.finalize() != stripe.digest {
                return Err(Error::MixedShards.into());
            }
            (pieces.iter().try_for_each(|it| data.write_all(it))).map_err(StreamError::Data)?;
            total += stripe.data_bytes as u64;
            if stripe.data_bytes < framing.full_stripe_bytes() {
                return data.flush().map(|()| total).map_err(StreamError::Data);
            }
        }
    }

    /// The data strips of a stripe, without their padding. `frames` are at least k.
    fn data_of<'a>(
        &self,
        frames: Vec<Frame<'a>>,
        rebuilt: &'a mut Vec<u8>,
    ) -> Result<Vec<&'a [u8]>, Error> {
        let (k, strip_count) = (self.code().k(), self.code().k() + self.code().m());
        let (stripe, strip_bytes) = (frames[0].stripe, frames[0].strip.len());
        if frames.iter().any(|frame| frame.stripe != stripe) {
            return Err(Error::MixedShards);
        }
        let indices = Vec::from_iter(frames.iter().map(|frame| frame.index));
        let available = StripSet::from_indices(&indices, strip_count)?;
        let mut strips = vec![&[][..]; strip_count];
        frames.iter().for_each(|it| strips[it.index] = it.strip);

        let lost = available.others(k);
        if lost.count() > 0 {
            let decoder = self.decoder_of_sets(available, lost)?;
            let sources = Vec::from_iter(decoder.source_strips().map(|it| strips[it]));
            let mut targets = cut(rebuilt, lost.count(), strip_bytes);
            decoder.decode(&sources, &mut targets)?;
            (lost.iter().zip(targets)).for_each(|(index, strip)| strips[index] = strip);
        }
        strips.truncate(k);
        for (index, strip) in strips.iter_mut().enumerate() {
            let bytes_left = stripe.data_bytes.saturating_sub(index * strip_bytes);
            *strip = &strip[..bytes_left.min(strip_bytes)];
        }
        Ok(strips)
    }
}

fn read_up_to(reader: impl Read, most: usize, buffer: &mut Vec<u8>) -> io::Result<()> {
    buffer.clear();
    reader.take(most as u64).read_to_end(buffer).map(drop)
}

/// Pads the buffer with zeros. The strips may be empty.
fn cut(buffer: &mut Vec<u8>, strip_count: usize, strip_bytes: usize) -> Vec<&mut [u8]> {
    buffer.resize(strip_count * strip_bytes, 0);
    let mut rest = &mut buffer[..];
    Vec::from_iter((0..strip_count).filter_map(|_| rest.split_off_mut(..strip_bytes)))
}

fn why_too_few(
    latest: Vec<io::Result<Vec<u8>>>,
    framing: &Framing,
    intact: usize,
    needed: usize,
) -> StreamError {
    let mut frames = latest.iter().flatten();
    if intact == 0 && frames.any(|it| framing.is_of_another_code(it)) {
        return Error::OtherCode.into();
    }
    let mut failures =
        (latest.into_iter().enumerate()).filter_map(|(place, it)| Some((place, it.err()?)));
    match failures.next() {
        Some((place, source)) => StreamError::Shard { place, source },
        None => Error::DamagedShards { intact, needed }.into(),
    }
}
