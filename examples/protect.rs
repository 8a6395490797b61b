//! `protect FILE` keeps a file as FILE.0 to FILE.5, and brings it back from any four once it is gone.

use std::{env, error::Error, fs};

use twillfs::codec::{Code, Codec};

fn main() -> Result<(), Box<dyn Error>> {
    let file = env::args().nth(1).ok_or("usage: protect FILE")?;
    let codec = Codec::new(Code::auto(4, 2)?)?;
    let names = (0..6).map(|index| format!("{file}.{index}"));
    if fs::exists(&file)? {
        for (name, shard) in names.zip(codec.split(&fs::read(&file)?)?) {
            fs::write(name, shard)?;
        }
    } else {
        let left = names.filter_map(|name| fs::read(name).ok());
        fs::write(&file, codec.join(left)?)?;
    }
    Ok(())
}
