use std::path::{Path, PathBuf};
use std::process::Command;

use twillfs::codec::{Code, Codec, Family, Isa, Options};

pub type Strips = Vec<Vec<u8>>;

pub fn noise(strip_count: usize, strip_bytes: usize) -> Strips {
    let mut random = fastrand::Rng::with_seed(strip_bytes as u64);
    let mut strips = vec![vec![0; strip_bytes]; strip_count];
    strips.iter_mut().for_each(|strip| random.fill(strip));
    strips
}

pub fn views(strips: &[Vec<u8>]) -> Vec<&[u8]> {
    strips.iter().map(Vec::as_slice).collect()
}

pub fn views_mut(strips: &mut [Vec<u8>]) -> Vec<&mut [u8]> {
    strips.iter_mut().map(Vec::as_mut_slice).collect()
}

pub fn options(change: impl FnOnce(&mut Options)) -> Options {
    let mut options = Options::default();
    change(&mut options);
    options
}

/// Default options on each tier that this CPU has.
pub fn tiers() -> impl Iterator<Item = Options> {
    let supported = Isa::ALL.iter().filter(|isa| isa.is_supported());
    supported.map(|&isa| options(|options| options.isa = Some(isa)))
}

/// With four parity strips, if the family leaves that open.
pub fn code_of(family: Family, k: usize) -> Code {
    Code::new(family, k, family.fixed_parity_count().unwrap_or(4)).unwrap()
}

pub fn parity_of(codec: &Codec, data: &[Vec<u8>]) -> Strips {
    let mut parity = vec![vec![0xA5; data[0].len()]; codec.code().m()];
    codec
        .encode(&views(data), &mut views_mut(&mut parity))
        .unwrap();
    parity
}

/// Every set of 1 to `most` of the strips.
pub fn patterns(strip_count: usize, most: usize) -> Vec<u64> {
    let mut patterns = vec![0u64];
    for strip in 0..strip_count {
        let with_room = patterns
            .iter()
            .filter(|lost| (lost.count_ones() as usize) < most);
        patterns.extend(with_room.map(|lost| lost | 1 << strip).collect::<Vec<_>>());
    }
    patterns.split_off(1)
}

pub fn erased(stripe: &[Vec<u8>], lost: u64) -> Strips {
    let erase = |(index, strip): (usize, &Vec<u8>)| {
        if lost >> index & 1 == 1 {
            vec![0x5A; strip.len()]
        } else {
            strip.clone()
        }
    };
    stripe.iter().enumerate().map(erase).collect()
}

pub fn assert_recovers(codec: &Codec, stripe: &[Vec<u8>], lost: u64) {
    let mut damaged = erased(stripe, lost);
    let outcome = codec.reconstruct(&mut views_mut(&mut damaged), lost);
    assert!(
        outcome.is_ok() && damaged == stripe,
        "{codec:?} lost {lost:#b}: {outcome:?}"
    );
}

pub fn compile_c(folder: &Path, source: &str, flags: &[&str]) -> PathBuf {
    let (path, program) = (folder.join("program.c"), folder.join("program"));
    std::fs::write(&path, source).unwrap();
    let status = Command::new("cc")
        .arg(path)
        .arg("-o")
        .arg(&program)
        .args(flags)
        .status();
    assert!(
        status.is_ok_and(|status| status.success()),
        "this test needs a C compiler and libjerasure-dev"
    );
    program
}

/// Runs a program that turns strips on its input into strips on its output.
pub fn filter(program: &Path, arguments: &[usize], strips: &[Vec<u8>]) -> Strips {
    let mut command = assert_cmd::Command::new(program);
    command
        .args(arguments.iter().map(usize::to_string))
        .write_stdin(strips.concat());
    let finished = command.assert().success();
    finished
        .get_output()
        .stdout
        .chunks(strips[0].len())
        .map(<[u8]>::to_vec)
        .collect()
}
