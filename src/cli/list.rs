//! `twillfs list`

use std::collections::BTreeSet;

use serde::Serialize;

use super::target::Daemon;
use super::{Exit, Failure, output, text};
use crate::jobs::{MemberState, Status};
use crate::volume::finding::{self, Find, Sighted};

#[derive(clap::Args)]
pub struct Arguments {
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

#[derive(Default, Serialize)]
struct Listed {
    name: Option<String>,
    volume: String,
    mountpoint: Option<String>,
    members: Vec<Place>,
    /// Each with the path at which it was last seen.
    missing: Vec<Place>,
    retired: Vec<Place>,
    copies: Vec<Place>,
    #[serde(skip)]
    fork: u64,
    #[serde(skip)]
    is_in_use: bool,
}

#[derive(Clone, Serialize)]
struct Place {
    id: u32,
    path: String,
}

impl Arguments {
    pub fn run(self) -> Result<Exit, Failure> {
        let (finds, complaints) = finding::everything();
        let mut volumes = Vec::from_iter(finds.iter().map(of_find));
        for (daemon, status) in Daemon::all()? {
            let mut mounted = of_status(&status);
            mounted.mountpoint = Some(daemon.entry.mountpoint.display().to_string());
            let is_it = |it: &Listed| {
                (&it.volume, it.fork, &it.mountpoint) == (&mounted.volume, mounted.fork, &None)
            };
            if let Some(index) = volumes
                .iter()
                .position(is_it)
                .filter(|_| !status.standing.is_copy)
            {
                let found = volumes.remove(index);
                let ids = BTreeSet::from_iter(status.members.iter().map(|it| it.id));
                let originals = found.members.into_iter().chain(found.retired);
                mounted.retired = originals.filter(|it| !ids.contains(&it.id)).collect();
                mounted.copies = found.copies;
                // Labels of format 1 do not show that they are the members.
                mounted
                    .copies
                    .retain(|copy| mounted.members.iter().all(|it| it.path != copy.path));
            }
            volumes.push(mounted);
        }
        volumes.sort_by_key(|it| (it.name.is_none(), it.name.clone(), it.volume.clone()));
        complaints
            .iter()
            .for_each(|it| output::warn(format_args!("cannot read {it}")));
        if self.json {
            output::print_json(&serde_json::json!({ "volumes": volumes }))?;
        } else if !volumes.is_empty() {
            output::print(Vec::from_iter(volumes.iter().map(render)).join("\n\n"))?;
        } else if rustix::process::geteuid().is_root() {
            output::print("No volume was found.")?;
        } else {
            output::print("No volume of yours was found. Those of root need sudo.")?;
        }
        Ok(Exit::Done)
    }
}

fn of_find(find: &Find) -> Listed {
    let place = |it: &Sighted| Place {
        id: it.label.member.0,
        path: it.path.display().to_string(),
    };
    let (members, retired): (Vec<_>, Vec<_>) =
        find.originals.iter().partition(|it| find.is_member(it));
    let missing = find.missing().into_iter().map(|(id, path)| Place {
        id: id.0,
        path: path.display().to_string(),
    });
    Listed {
        name: find.name.get().map(Into::into),
        volume: find.id.to_string(),
        mountpoint: None,
        fork: find.fork,
        is_in_use: find.is_in_use,
        members: members.into_iter().map(place).collect(),
        missing: missing.collect(),
        retired: retired.into_iter().map(place).collect(),
        copies: find.copies.iter().map(place).collect(),
    }
}

fn of_status(status: &Status) -> Listed {
    let places = |is_missing| {
        let members = status
            .members
            .iter()
            .filter(|it| (it.state == MemberState::Missing) == is_missing);
        Vec::from_iter(members.map(|it| Place {
            id: it.id,
            path: it.path.clone(),
        }))
    };
    Listed {
        name: status.name.clone(),
        volume: status.volume.clone(),
        members: places(false),
        missing: places(true),
        fork: status.standing.fork,
        ..Listed::default()
    }
}

fn render(volume: &Listed) -> String {
    let name = volume.name.as_ref().map(|name| format!("@{name}  "));
    let place = match &volume.mountpoint {
        Some(mountpoint) => format!("mounted at {mountpoint}"),
        None if volume.is_in_use => "in use by a process that cannot be asked".into(),
        None => "not mounted".into(),
    };
    let mut lines = vec![format!(
        "{}@{}  {place}",
        name.unwrap_or_default(),
        volume.volume
    )];
    for (places, note) in [
        (&volume.members, ""),
        (&volume.missing, " (missing)"),
        (&volume.retired, " (no longer a member)"),
        (
            &volume.copies,
            " (a copy, or not yet upgraded; used only where it is named)",
        ),
    ] {
        lines.extend(
            places
                .iter()
                .map(|it| format!("{:>3}  {}{note}", it.id, it.path)),
        );
    }
    Vec::from_iter(lines.iter().map(text::plain)).join("\n")
}
