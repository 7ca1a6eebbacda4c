//! Scraping a router.

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::time::Duration;

use anyhow::{Context, Result};

use crate::Node;

/// One scrape: the value of each series, by its name with its labels.
#[derive(Clone, Debug)]
pub struct Metrics(BTreeMap<String, f64>);

impl Metrics {
    pub(crate) fn parse(text: &str) -> Result<Self> {
        let sample = |line: &str| {
            let (series, value) = line.rsplit_once(' ')?;
            Some((series.to_owned(), value.parse().ok()?))
        };
        let samples = text.lines().filter(|line| !line.starts_with('#')).map(sample);
        samples.collect::<Option<_>>().map(Self).context("the metrics are malformed")
    }

    /// The metric's name of each series.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.0.keys().filter_map(|series| series.split('{').next())
    }

    /// The first label's value, and the sample, of each series of a metric.
    pub fn series(&self, name: &str) -> impl Iterator<Item = (&str, u64)> {
        let of_metric =
            self.0.iter().filter(move |(series, _)| series.split('{').next() == Some(name));
        of_metric
            .map(|(series, &value)| (series.split('"').nth(1).unwrap_or_default(), value as u64))
    }

    /// The sum over all series of a metric.
    pub fn sum(&self, name: &str) -> u64 {
        self.series(name).map(|(_, value)| value).sum()
    }

    /// The series whose first label has this value.
    ///
    /// # Panics
    ///
    /// If there is none, so that a misspelt name cannot pass for zero.
    pub fn get(&self, name: &str, label: &str) -> u64 {
        let found = self.series(name).find(|&(value, _)| value == label);
        found.unwrap_or_else(|| panic!("there is no {name} for {label:?}")).1
    }

    /// The reasons for which packets were dropped, with their counts.
    pub fn drops(&self) -> Vec<(&str, u64)> {
        self.series("locus_drops_total").filter(|&(_, count)| count > 0).collect()
    }
}

impl Node {
    /// The status and the body of a page on the loopback of this namespace.
    pub fn http_get(&self, port: u16, path: &str) -> Result<(u16, String)> {
        let mut stream = self.enter(|| Ok(TcpStream::connect((Ipv4Addr::LOCALHOST, port))?))?;
        stream.set_read_timeout(Some(Duration::from_secs(30)))?;
        stream.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes())?;
        let mut response = String::new();
        stream.read_to_string(&mut response)?;
        let (head, body) = response.split_once("\r\n\r\n").context("the response is cut short")?;
        Ok((head.split(' ').nth(1).unwrap_or_default().parse()?, body.into()))
    }
}
