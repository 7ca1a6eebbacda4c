//! A Map-Server's file.

use serde_json::{Value, json};

use super::Part;
use super::values::{self, eid, key, list, section, text};
use crate::{ServerConfig, Site, SitePrefix, Subscriber};

impl ServerConfig {
    /// The part at this position, counting from 0, unless that is past the last.
    pub fn part(&self, position: usize) -> Option<Part> {
        let Self { listen, sites, static_mappings, subscribers, reply_rate, management } = self;
        let Some(index) = position.checked_sub(1) else {
            let own = json!({"listen": list(listen, text), "reply_rate": reply_rate});
            let lists = json!({"sites": [], "subscribers": [], "static": []});
            let settings = section([own, values::management(management), lists]);
            return Some(Part::Settings { settings });
        };
        let (list, entry) = match index.checked_sub(sites.len()) {
            None => ("sites", site(&sites[index])),
            Some(index) => match index.checked_sub(subscribers.len()) {
                None => ("subscribers", subscriber(&subscribers[index])),
                Some(index) => ("static", values::mapping(static_mappings.get(index)?)),
            },
        };
        Some(Part::Entry { list: list.into(), entry })
    }
}

fn site(site: &Site) -> Value {
    let Site { name, keys, prefixes, groups, proxy_reply, replay_check, max_prefixes } = site;
    let keys = match &keys[..] {
        [only] => key(only),
        several => json!({"keys": list(several, key)}),
    };
    let prefix = |SitePrefix { eid: prefix, more_specifics }: &SitePrefix| {
        section([eid(prefix), json!({"more_specifics": more_specifics})])
    };
    let rest = json!({
        "prefixes": list(prefixes, prefix),
        "groups": list(groups, eid),
        "proxy_reply": proxy_reply,
        "replay_check": replay_check,
        "max_prefixes": max_prefixes,
    });
    section([json!({"name": name}), keys, rest])
}

fn subscriber(Subscriber { rlocs, xtr_id, key: shared }: &Subscriber) -> Value {
    section([
        json!({"rlocs": list(rlocs, text), "xtr_id": xtr_id.map(values::xtr_id)}),
        key(shared),
    ])
}
