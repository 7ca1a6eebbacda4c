//! A Map-Server's file.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;

use hashbrown::HashSet;
use ipnet::IpNet;
use locus_wire::control::{Key, PORT};
use locus_wire::{EidPrefix, InstanceId, Mapping};

use crate::mappings::{self, Owner};
use crate::yaml::{self, Node, Result, Section};
use crate::{Diagnostic, Loaded, Management, keys, management, proxy};

/// The top-level keys that a router's file does not have.
pub(crate) const KEYS: [&str; 5] = ["listen", "sites", "static", "subscribers", "reply_rate"];

/// Everything that a Map-Server is told.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ServerConfig {
    /// Its UDP sockets.
    pub listen: Vec<SocketAddr>,
    /// Who may register what.
    pub sites: Vec<Site>,
    /// Mappings that it serves without a registration, and in place of one.
    pub static_mappings: Vec<Mapping>,
    /// Who may subscribe.
    pub subscribers: Vec<Subscriber>,
    /// The most answers a second to one RLOC.
    pub reply_rate: u32,
    /// How it is watched.
    pub management: Management,
}

/// A set of ETRs that share keys and prefixes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Site {
    /// Its name in tables and logs.
    pub name: String,
    /// A registration may use any of these.
    pub keys: Vec<Key>,
    /// What it may register.
    pub prefixes: Vec<SitePrefix>,
    /// The multicast groups that it may register receivers for.
    pub groups: Vec<EidPrefix>,
    /// Whether the server answers for it even if it does not ask for that.
    pub proxy_reply: bool,
    /// Whether its nonces must rise.
    pub replay_check: bool,
    /// The most prefixes that it may have registered.
    pub max_prefixes: usize,
}

/// A prefix that a site may register.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SitePrefix {
    /// The prefix.
    pub eid: EidPrefix,
    /// Whether it may also register parts of it.
    pub more_specifics: bool,
}

/// Routers that may subscribe.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Subscriber {
    /// Their ITR-RLOCs must be in these.
    pub rlocs: Vec<IpNet>,
    /// The xTR-ID that they must have, if only one is meant.
    pub xtr_id: Option<u128>,
    /// Signs their notifications.
    pub key: Key,
}

impl ServerConfig {
    /// Reads and checks a file.
    pub fn load(file: &Path) -> std::result::Result<Loaded<Self>, Diagnostic> {
        Self::parse(&yaml::read(file)?, file)
    }

    /// Checks `text` as if it were the contents of `file`.
    pub fn parse(text: &str, file: &Path) -> std::result::Result<Loaded<Self>, Diagnostic> {
        yaml::load(text, file, |root, _| read(root, file))
    }
}

pub(crate) fn read<'a>(root: Node<'a>, file: &Path) -> Result<'a, ServerConfig> {
    let root = root.section(&[&KEYS[..], &management::KEYS].concat())?;
    let mut listen: Vec<_> = root.list("listen").map(socket_address).collect::<Result<_>>()?;
    if listen.is_empty() {
        listen = vec![(Ipv4Addr::UNSPECIFIED, PORT).into(), (Ipv6Addr::UNSPECIFIED, PORT).into()];
    }
    let static_mappings = mappings::read(root.list("static"), Owner::Remote, |_, _| Ok(()))?;
    let mut seen = Seen::default();
    Ok(ServerConfig {
        listen,
        sites: root.list("sites").map(|node| seen.site(node, file)).collect::<Result<_>>()?,
        static_mappings,
        subscribers: root
            .list("subscribers")
            .map(|node| subscriber(node, file))
            .collect::<Result<_>>()?,
        reply_rate: root.or("reply_rate", 10_000, |rate| rate.number(1..=100_000_000))?,
        management: management::read(root, file)?,
    })
}

fn socket_address(node: Node<'_>) -> Result<'_, SocketAddr> {
    let bare = node.text()?.parse::<IpAddr>();
    bare.map(|address| (address, PORT).into())
        .or_else(|_| node.parse("an address", "192.0.2.100 or 127.0.0.1:4342"))
}

/// What earlier sites have taken.
#[derive(Default)]
struct Seen {
    names: HashSet<String>,
    prefixes: HashSet<EidPrefix>,
}

impl Seen {
    fn site<'a>(&mut self, node: Node<'a>, file: &Path) -> Result<'a, Site> {
        let own = [
            "name",
            "keys",
            "prefixes",
            "groups",
            "instance",
            "more_specifics",
            "proxy_reply",
            "replay_check",
            "max_prefixes",
        ];
        let section = node.section(&[&own[..], &keys::KEYS].concat())?;
        let name = section.required("name", "branch-1")?.unique_label(&mut self.names)?;
        let keys = match section.get("keys") {
            None => vec![keys::read(section, file)?],
            Some(_) if keys::KEYS.iter().any(|key| section.get(key).is_some()) => {
                return node.fail(
                    "the site has `keys` and a key of its own",
                    "move that key into the list",
                );
            }
            Some(list) => list
                .items()
                .map(|key| keys::read(key.section(&keys::KEYS)?, file))
                .collect::<Result<_>>()?,
        };
        let prefixes = section.required("prefixes", "[10.1.0.0/24]")?.items();
        let instance = section.or("instance", InstanceId::DEFAULT, Node::instance)?;
        let group = |node: Node<'a>| match proxy::prefix(node, instance)? {
            groups if groups.is_group() => Ok(groups),
            other => node.fail(format!("{other} is not multicast"), "list it under `prefixes`"),
        };
        Ok(Site {
            name,
            keys,
            prefixes: prefixes.map(|prefix| self.prefix(prefix, section)).collect::<Result<_>>()?,
            groups: section.list("groups").map(group).collect::<Result<_>>()?,
            proxy_reply: section.or("proxy_reply", false, Node::flag)?,
            replay_check: section.or("replay_check", false, Node::flag)?,
            max_prefixes: section
                .or("max_prefixes", 100_000, |count| count.number(1..=100_000_000))?,
        })
    }

    /// A bare prefix, or one that overrides the site's `instance` and `more_specifics`.
    fn prefix<'a>(&mut self, node: Node<'a>, site: Section<'a>) -> Result<'a, SitePrefix> {
        let (own, prefix) = if node.is_section() {
            let own = node.section(&["eid", "instance", "more_specifics"])?;
            (own, own.required("eid", "10.1.0.0/24")?.prefix()?)
        } else {
            (site, node.prefix()?)
        };
        let inherited = |key| own.get(key).or(site.get(key));
        let eid = EidPrefix::new(
            inherited("instance").map_or(Ok(InstanceId::DEFAULT), Node::instance)?,
            prefix,
        );
        if !self.prefixes.insert(eid) {
            return node.fail(format!("{eid} already belongs to a site"), "list it once");
        }
        Ok(SitePrefix {
            eid,
            more_specifics: inherited("more_specifics").map_or(Ok(false), Node::flag)?,
        })
    }
}

fn subscriber<'a>(node: Node<'a>, file: &Path) -> Result<'a, Subscriber> {
    let section = node.section(&[&["rlocs", "xtr_id"], &keys::KEYS[..]].concat())?;
    Ok(Subscriber {
        rlocs: section
            .required("rlocs", "[192.0.2.0/24]")?
            .items()
            .map(Node::prefix)
            .collect::<Result<_>>()?,
        xtr_id: section.optional("xtr_id", Node::xtr_id)?,
        key: keys::read(section, file)?,
    })
}
