//! `encode K M STRIP_BYTES TIMES` encodes one stripe in place, over and over: something to profile.

use std::{env, error::Error};

use twillfs::codec::{Code, Codec};

fn main() -> Result<(), Box<dyn Error>> {
    let numbers: Result<Vec<usize>, _> = env::args().skip(1).map(|word| word.parse()).collect();
    let [k, m, strip_bytes, times] = numbers?[..] else {
        return Err("usage: encode K M STRIP_BYTES TIMES".into());
    };
    let codec = Codec::new(Code::auto(k, m)?)?;
    let (data, mut parity) = (vec![vec![1; strip_bytes]; k], vec![vec![0; strip_bytes]; m]);
    let data = Vec::from_iter(data.iter().map(Vec::as_slice));
    let mut parity = Vec::from_iter(parity.iter_mut().map(Vec::as_mut_slice));
    for _ in 0..times {
        codec.encode(&data, &mut parity)?;
    }
    Ok(())
}
