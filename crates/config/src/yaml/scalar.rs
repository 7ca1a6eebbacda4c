//! Single values.

use std::fmt::Display;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use hashbrown::HashSet;
use ipnet::IpNet;
use locus_wire::{InstanceId, MacAddr};
use unicode_normalization::UnicodeNormalization;

use super::node::suggest;
use super::{Node, Result};
use crate::mapping_rules;

impl<'a> Node<'a> {
    /// The value as text, whether or not it is quoted.
    pub(crate) fn text(self) -> Result<'a, &'a str> {
        let text = self.tree.as_str(self.value).map(str::trim);
        text.ok_or_else(|| {
            self.problem("expected a single value", "write one word, number or address here")
        })
    }

    /// Parses the text as `what`, of which `example` is one.
    pub(crate) fn parse<T: FromStr>(self, what: &str, example: &str) -> Result<'a, T> {
        let text = self.text()?;
        text.parse().or_else(|_| {
            self.fail(format!("{text:?} is not {what}"), format!("write it like {example}"))
        })
    }

    pub(crate) fn number<T: FromStr + PartialOrd + Display>(
        self,
        range: RangeInclusive<T>,
    ) -> Result<'a, T> {
        let text = self.text()?;
        text.parse().ok().filter(|number| range.contains(number)).ok_or_else(|| {
            let remedy = format!("use a whole number from {} to {}", range.start(), range.end());
            self.problem(format!("{} is not allowed here", text.escape_debug()), remedy)
        })
    }

    /// One of a few words, in any letter case.
    pub(crate) fn word<T: Copy>(self, words: &[(&str, T)]) -> Result<'a, T> {
        let text = self.text()?;
        let found = words.iter().find(|(word, _)| word.eq_ignore_ascii_case(text));
        found.map(|&(_, value)| value).ok_or_else(|| {
            let known: Vec<_> = words.iter().map(|&(word, _)| word).collect();
            self.problem(format!("{text:?} is not known here"), suggest(text, &known))
        })
    }

    pub(crate) fn flag(self) -> Result<'a, bool> {
        self.word(&[
            ("true", true),
            ("false", false),
            ("yes", true),
            ("no", false),
            ("on", true),
            ("off", false),
        ])
    }

    pub(crate) fn duration(self, range: RangeInclusive<Duration>) -> Result<'a, Duration> {
        let duration =
            self.parse::<humantime::Duration>("a duration with a unit", "500ms, 10s, 15m or 24h")?;
        if !range.contains(&duration) {
            let [start, end] =
                [range.start(), range.end()].map(|limit| humantime::format_duration(*limit));
            return self.fail(
                format!("{duration} is not allowed here"),
                format!("use from {start} to {end}"),
            );
        }
        Ok(duration.into())
    }

    /// Text whose every character counts. YAML would rewrite `!a b` or `[a]`, so those are refused.
    pub(crate) fn verbatim(self) -> Result<'a, &'a str> {
        self.tree
            .as_spelt(self.value)
            .ok_or_else(|| self.problem("YAML does not read this as text", "put it in quotes"))
    }

    /// A name that commands and other keys can refer to, and that is not yet among the `taken`.
    pub(crate) fn unique_name(self, taken: &mut HashSet<String>) -> Result<'a, String> {
        let name = self.text()?.to_owned();
        if name.is_empty() || !name.chars().all(|c| c.is_ascii_alphanumeric() || "-_./".contains(c))
        {
            return self
                .fail(format!("{name:?} is not a name"), "use ASCII letters, digits and - _ . /");
        }
        self.claim(name, taken)
    }

    /// A name in any script, with any spaces, that is not yet among the `taken`. Editors store an accent in
    /// either of two ways, and both give the same name.
    pub(crate) fn unique_label(self, taken: &mut HashSet<String>) -> Result<'a, String> {
        // These break a line, or turn the text after them round.
        let moves_text = |c| matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        let name: String = self.text()?.nfc().collect();
        if name.is_empty() || name.chars().any(|c| c.is_control() || moves_text(c)) {
            let remedy = "write one line of text, without tabs or other control characters";
            return self.fail(format!("{name:?} is not a name"), remedy);
        }
        self.claim(name, taken)
    }

    fn claim(self, name: String, taken: &mut HashSet<String>) -> Result<'a, String> {
        if !taken.insert(name.clone()) {
            return self.fail(format!("an earlier entry is also called {name}"), "rename one");
        }
        Ok(name)
    }

    pub(crate) fn xtr_id(self) -> Result<'a, u128> {
        u128::from_str_radix(&self.verbatim()?.replace(['-', ':'], ""), 16).or_else(|_| {
            self.fail("this is not an xTR-ID", "write up to 32 hexadecimal digits, in quotes")
        })
    }

    /// A path, starting at the folder of `file` if it is relative.
    pub(crate) fn path(self, file: &Path) -> Result<'a, PathBuf> {
        Ok(file.parent().unwrap_or(file).join(self.text()?))
    }

    pub(crate) fn instance(self) -> Result<'a, InstanceId> {
        self.number(0..=InstanceId::MAX).map(|id| InstanceId::new(id).unwrap_or_default())
    }

    pub(crate) fn mac(self) -> Result<'a, MacAddr> {
        let mac: MacAddr = self.parse("a MAC address", "\"02:00:00:00:00:01\"")?;
        if !mac.is_unicast() {
            return self.fail(
                format!("{mac} is not a station's address"),
                "use one whose first byte is even, such as 02",
            );
        }
        Ok(mac)
    }

    pub(crate) fn address(self) -> Result<'a, IpAddr> {
        self.parse("an IP address", "192.0.2.1 or \"2001:db8::1\"")
    }

    /// An address that can be reached across a network.
    pub(crate) fn routable_address(self) -> Result<'a, IpAddr> {
        self.routable(self.address()?)
    }

    /// The same for an address that has been read from here.
    pub(crate) fn routable(self, address: IpAddr) -> Result<'a, IpAddr> {
        self.locate_violation(mapping_rules::rloc(address, false)).map(|rloc| rloc.0)
    }

    pub(crate) fn prefix(self) -> Result<'a, IpNet> {
        let prefix: IpNet = self.parse("a prefix", "10.1.0.0/24 or \"fd00:1::/64\"")?;
        if prefix != prefix.trunc() {
            return self
                .fail(format!("{prefix} has host bits set"), format!("write {}", prefix.trunc()));
        }
        Ok(prefix)
    }
}
