//! All that opening a volume reads and decides before it writes anything.

use std::path::PathBuf;
use std::sync::Arc;

use super::catalog::Catalog;
use super::newest::Newest;
use super::roster::{Hearing, Kinship, Roster, Survey, apply_config};
use super::{Error, Options};
use crate::base::Host;
use crate::base::sync::RwLock;
use crate::member::label::ENCRYPTION;
use crate::member::verdict::{Standing, Support};
use crate::member::{Link, Naming, Notice};
use crate::meta::Database;
use crate::store::Store;

pub(super) struct Opening {
    pub survey: Survey,
    pub roster: Roster,
    pub store: Store,
    pub catalog: Catalog,
    pub database: Arc<Database>,
    pub strangers: Vec<PathBuf>,
    pub support: Support,
    pub is_forking: bool,
}

impl Opening {
    pub fn read(survey: Survey, options: &Options, host: Arc<Host>) -> Result<Self, Error> {
        let root = survey.newest_root()?;
        let Newest {
            epoch,
            members,
            mirror,
            database,
            catalog,
            records,
            config,
            endings,
        } = Newest::read(&survey, options.cache_bytes as usize, &host)?;

        let strangers = apply_config(&config, &members, &survey, root);
        let hearing = Hearing::hold(
            (&survey, &members, &mirror),
            (root, records),
            [endings, root.endings.clone()].concat(),
            &config,
        );
        hearing.rule(options)?;
        if let Some(unlocked) = options.keeper.as_ref().and_then(|it| it.unlocked()) {
            unlocked.require_slot_in(root.key_table.as_deref())?;
        }
        let too_few = hearing.too_few(config.layout.m());
        let (lineage, support, older_copy) = (hearing.lineage, hearing.support, hearing.older_copy);
        for found in &survey.found {
            let link = members.sound_link(found.label.member).filter(is_in_step);
            link.inspect(|link| mirror.enrol(Arc::clone(link), &found.roots));
        }
        let totals = catalog.totals();
        catalog.publish(&totals);
        let store = Store::new(root.volume, epoch, Arc::clone(&members), Arc::clone(&host));
        store.coder(&config.layout)?;
        let kinship = Kinship::of((&survey, &members), &config, options, &host)?;
        let notice = notice_of(&survey, kinship.naming);
        (members.sound_links().iter()).for_each(|link| link.post(notice));
        let roster = Roster {
            id: root.volume,
            epoch,
            host,
            members,
            mirror,
            lineage,
            older_copy,
            provenance: options.provenance.clone(),
            is_copy: kinship.is_copy,
            config: RwLock::new(config),
            notice: RwLock::new(notice),
        };
        if !options.salvage && roster.has_too_few_members(roster.has_every_segment(&totals)) {
            return Err(too_few);
        }
        Ok(Self {
            survey,
            roster,
            store,
            catalog,
            database,
            strangers,
            support,
            is_forking: kinship.is_forking,
        })
    }
}

fn notice_of(survey: &Survey, naming: Naming) -> Notice {
    let encryption = survey.keys.as_ref().map_or(0, |_| ENCRYPTION);
    let features = survey.labels().map(|label| label.incompatible_features);
    Notice {
        incompatible_features: features.fold(encryption, |all, it| all | it),
        naming,
    }
}

pub(super) fn is_in_step(link: &Arc<Link>) -> bool {
    link.standing() == Some(Standing::InStep)
}
