//! `twillfs set` and `twillfs clear`

use std::path::{Path, PathBuf};

use super::secret::KeyFlag;
use super::slips::Retry;
use super::target::Target;
use super::{Exit, Failure, output, source, text};
use crate::jobs::Order;
use crate::member::Name;
use crate::meta::format::Schedule;
use crate::store::Compression;
use crate::volume::finding;

#[derive(clap::Args)]
#[command(
    override_usage = "twillfs set <TARGET>... <KEY=VALUE>...",
    after_help = "Keys:\n  name         Makes @NAME a SOURCE. An empty one takes the name away\n  compression  For new data: off, lz4, zstd or zstd:LEVEL\n  snapshots    How many hourly, daily, weekly and monthly ones to keep, as in 24h,30d,8w,12m, or off"
)]
pub struct Arguments {
    #[command(flatten)]
    key: KeyFlag,
    /// A mountpoint or a SOURCE, then the settings
    #[arg(required = true, value_name = "TARGET KEY=VALUE")]
    words: Vec<PathBuf>,
}

#[derive(clap::Args)]
pub struct Clear {
    #[command(flatten)]
    key: KeyFlag,
    /// A mountpoint, @NAME, member directories or a .toml config file
    #[arg(required = true)]
    target: Vec<PathBuf>,
}

fn setting(word: &Path) -> Option<(&str, &str)> {
    word.to_str()?
        .split_once('=')
        .filter(|(key, _)| !key.contains(['/', ':']))
}

impl Arguments {
    pub fn run(self) -> Result<Exit, Failure> {
        let count = self
            .words
            .iter()
            .skip(1)
            .rev()
            .map_while(|it| setting(it))
            .count();
        let (target, settings) = self.words.split_at(self.words.len() - count);
        let (mut name, mut schedule, mut compression) = (None, None, None);
        for (key, value) in settings.iter().filter_map(|it| setting(it)) {
            match (key, value) {
                ("name", "") => name = Some(Name::default()),
                ("name", _) => name = Some(value.parse().map_err(Failure::usage)?),
                ("snapshots", _) => schedule = Some(value.parse().map_err(Failure::usage)?),
                ("compression", _) => compression = Some(value.parse().map_err(Failure::usage)?),
                _ => {
                    return Err(Failure::usage(format!(
                        "{key} cannot be set; the keys are name, compression and snapshots"
                    )));
                }
            }
        }
        if settings.is_empty() {
            return Err(Failure::usage(
                "give a TARGET and then a setting, as in name=tank",
            ));
        }
        let words = settings.iter().map(|it| format!(" {}", it.display()));
        let retry = Retry {
            after: words.collect(),
            ..Retry::of("set")
        };
        let mut target = Target::find(target, &self.key)?;
        // The name goes last, since the target may be the old one.
        compression.map_or(Ok(()), |it| set_compression(&mut target, it, &retry))?;
        schedule.map_or(Ok(()), |it| set_schedule(&mut target, it, &retry))?;
        name.map_or(Ok(()), |it| rename(&mut target, it, &retry))?;
        Ok(Exit::Done)
    }
}

fn set_compression(
    target: &mut Target,
    compression: Compression,
    retry: &Retry,
) -> Result<(), Failure> {
    target.obey(Order::Compress(compression), retry)?;
    output::print(format_args!(
        "New data gets compression {compression}. What is stored stays as it is until `twillfs reshape --recompress`."
    ))
}

fn set_schedule(target: &mut Target, schedule: Schedule, retry: &Retry) -> Result<(), Failure> {
    target.obey(Order::Schedule(schedule), retry)?;
    match schedule == Schedule::default() {
        true => output::print(
            "No more snapshots are scheduled. Those that exist stay until you delete them.",
        ),
        false => output::print(format_args!(
            "The volume keeps {schedule} snapshots, and takes them while it is mounted."
        )),
    }
}

fn rename(target: &mut Target, name: Name, retry: &Retry) -> Result<(), Failure> {
    let status = target.obey(Order::Rename(name), retry)?;
    let earlier = status.standing.searched_for.as_deref();
    if let Some(word) = earlier.filter(|it| !finding::is_meant(it, &status.volume, name.get())) {
        output::warn(format_args!(
            "@{word} no longer finds this volume; change it in fstab or the config file"
        ));
    }
    let Some(name) = name.get() else {
        return output::print("The volume has no name now.");
    };
    let paths = Vec::from_iter(source::paths_of(&status).into_iter().map(PathBuf::from));
    publish_name(name, &paths);
    output::print(format_args!("The volume is now @{name}."))
}

/// Lets a search find the volume wherever it lies, and warns if it will find another too.
pub fn publish_name(name: &str, paths: &[PathBuf]) {
    finding::hints::add(paths);
    for other in finding::namesakes(name)
        .iter()
        .filter(|it| !it.paths().iter().any(|path| paths.contains(path)))
    {
        output::warn(format_args!(
            "the volume at {} is named {name} too, so @{name} is refused while both are here; rename one with `twillfs set`",
            text::source(other.paths())
        ));
    }
}

impl Clear {
    pub fn run(self) -> Result<Exit, Failure> {
        Target::find(&self.target, &self.key)?.obey(Order::ClearErrors, &Retry::of("clear"))?;
        output::print("The error counts are at zero.")?;
        Ok(Exit::Done)
    }
}
