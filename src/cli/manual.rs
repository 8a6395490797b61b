//! `twillfs completions` and `twillfs manpages`, for packages.

use std::path::PathBuf;

use super::{Exit, Failure, output};

#[derive(clap::Args)]
pub struct Completions {
    /// The shell that the script is for
    shell: clap_complete::Shell,
}

impl Completions {
    pub fn run(self, mut command: clap::Command) -> Result<Exit, Failure> {
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut command, "twillfs", &mut script);
        output::print(String::from_utf8_lossy(&script).trim_end())?;
        Ok(Exit::Done)
    }
}

#[derive(clap::Args)]
pub struct Manpages {
    /// Where to write them
    #[arg(value_name = "DIR")]
    directory: PathBuf,
}

impl Manpages {
    pub fn run(self, command: clap::Command) -> Result<Exit, Failure> {
        std::fs::create_dir_all(&self.directory)
            .and_then(|()| clap_mangen::generate_to(command, &self.directory))
            .map_err(|error| {
                Failure::failed(format!(
                    "cannot write to {}: {error}",
                    self.directory.display()
                ))
            })?;
        Ok(Exit::Done)
    }
}
