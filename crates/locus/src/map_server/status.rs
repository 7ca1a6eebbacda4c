//! What a running Map-Server publishes about itself.

use std::sync::Mutex;

use locus_map_server::{MapServer, Outcome};
use strum::VariantArray;

use crate::management::{Heartbeat, Reloads, Scrape, Status};

#[derive(Clone, Default)]
struct Figures {
    outcomes: Vec<(&'static str, u64)>,
    prefixes: usize,
    subscriptions: usize,
    disagreements: usize,
    unsent: u64,
    unknown_records: u64,
}

#[derive(Default)]
pub(super) struct ServerStatus {
    pub(super) heartbeat: Heartbeat,
    pub(super) reloads: Reloads,
    figures: Mutex<Figures>,
}

impl ServerStatus {
    pub(super) fn publish(&self, server: &MapServer, unsent: u64) {
        let outcomes = Outcome::VARIANTS
            .iter()
            .map(|&outcome| (outcome.into(), server.count(outcome)))
            .collect();
        let (prefixes, subscriptions) = server.sizes();
        *self.figures.lock().expect("a panic aborts") = Figures {
            outcomes,
            prefixes,
            subscriptions,
            disagreements: server.disagreements(),
            unsent,
            unknown_records: server.unknown_records(),
        };
    }
}

impl Status for ServerStatus {
    fn collect(&self, scrape: &Scrape) -> prometheus::Result<()> {
        let Figures { outcomes, prefixes, subscriptions, disagreements, unsent, unknown_records } =
            self.figures.lock().expect("a panic aborts").clone();
        self.reloads.collect(scrape)?;
        scrape.labelled(
            "locus_map_server_messages_total",
            "Datagrams received.",
            "outcome",
            outcomes,
        )?;
        scrape.single(
            "locus_map_server_unsent_total",
            "Datagrams that could not be sent.",
            unsent,
        )?;
        scrape.single(
            "locus_map_server_unknown_records_total",
            "Records of an unknown kind that were stepped over.",
            unknown_records,
        )?;
        scrape.single("locus_map_server_prefixes", "Prefixes that have a mapping.", prefixes)?;
        scrape.single(
            "locus_map_server_disagreements",
            "Prefixes about which ETRs disagree.",
            disagreements,
        )?;
        scrape.single("locus_map_server_subscriptions", "Subscriptions held.", subscriptions)
    }

    fn heartbeats(&self) -> Vec<(String, &Heartbeat)> {
        vec![("the server's thread".into(), &self.heartbeat)]
    }
}
