//! Two sites of both families with a Linux router between their xTRs: TCP, `traceroute` and `locus ping`.

use std::net::{IpAddr, TcpListener, TcpStream};
use std::process::Command;
use std::time::Duration;

use anyhow::Result;
use locus_lab::{Lab, Node, Process};
use nix::sys::signal::Signal;

use crate::support::{lab, locus, printed, start, stop};

const FAR_HOSTS: [&str; 2] = ["10.2.0.2", "fd00:2::2"];

struct Network {
    hosts: [Node; 2],
    xtrs: Vec<Process>,
    underlay: Node,
}

impl Network {
    /// The tunnels are IPv4 or IPv6. Only the first xTR has `setting` on its site interface.
    fn new(lab: &Lab, over_ipv6: bool, setting: &str) -> Result<Self> {
        let (hosts, underlay) = ([lab.node("host1")?, lab.node("host2")?], lab.node("underlay")?);
        underlay.sysctl("ipv4/ip_forward", "1")?;
        underlay.sysctl("ipv6/conf/all/forwarding", "1")?;
        let rloc = |site| {
            if over_ipv6 { format!("2001:db8:{site}::1") } else { format!("198.18.{site}.1") }
        };
        let mappings = |site| {
            let locators = format!("locators: {{rloc: '{}'}}", rloc(site));
            format!(
                "[{{eid: 10.{site}.0.0/24, {locators}}}, {{eid: 'fd00:{site}::/64', {locators}}}]"
            )
        };
        let mut xtrs = Vec::new();
        for ((host, site), setting) in hosts.iter().zip(1..).zip([setting, ""]) {
            let (xtr, port) = (lab.node(&format!("xtr{site}"))?, format!("port{site}"));
            xtr.silence()?;
            xtr.connect("site", host, "eth0")?;
            xtr.connect("core", &underlay, &port)?;
            let gateways = [format!("10.{site}.0.1"), format!("fd00:{site}::1")];
            host.configure(
                "eth0",
                &[format!("10.{site}.0.2/24"), format!("fd00:{site}::2/64")],
                &gateways,
            )?;
            underlay.configure(
                &port,
                &[format!("198.18.{site}.9/24"), format!("2001:db8:{site}::9/64")],
                &[],
            )?;
            let (own, other) = (mappings(site), mappings(3 - site));
            let config = format!(
                "roles: [itr, etr]
interfaces:
  - {{name: site, side: site, device: 'net_af_packet0,iface=site', {setting} addresses: [10.{site}.0.1/24, 'fd00:{site}::1/64']}}
  - {{name: core, side: core, device: 'net_af_packet1,iface=core', addresses: [198.18.{site}.1/24, '2001:db8:{site}::1/64']}}
routes: [{{prefix: 198.18.0.0/16, via: 198.18.{site}.9}}, {{prefix: '2001:db8::/32', via: '2001:db8:{site}::9'}}]
database: {own}
map_cache: {{static: {other}}}
reachability: {{probing: false}}
"
            );
            xtrs.push(start(&xtr, 1, &config)?);
        }
        FAR_HOSTS.iter().try_for_each(|host| hosts[0].await_answer(host))?;
        Ok(Self { hosts, xtrs, underlay })
    }

    fn stop(self) -> Result<()> {
        self.xtrs.into_iter().try_for_each(stop)
    }

    /// The exit status of `locus ping` on the first xTR, and what it prints.
    fn ping(&self, arguments: &str) -> Result<(Option<i32>, String)> {
        let mut command = Command::new(locus());
        command.arg("ping").args(arguments.split(' ')).arg("--socket").arg(self.xtrs[0].socket());
        let output = command.output()?;
        Ok((output.status.code(), printed(&output)))
    }
}

/// What `ss` says of both ends of a new connection.
fn connection_between(client: &Node, server: &Node, address: IpAddr) -> Result<[String; 2]> {
    let listener = server.enter(|| Ok(TcpListener::bind((address, 0))?))?;
    let own = listener.local_addr()?;
    let _ends = (
        client.enter(|| Ok(TcpStream::connect_timeout(&own, Duration::from_secs(30))?))?,
        listener.accept()?,
    );
    let ask = |node: &Node, end| node.run(&format!("ss -tin {end} = :{}", own.port()));
    Ok([ask(client, "dport")?, ask(server, "sport")?])
}

#[test]
fn tcp_works_with_icmp_filtered_if_one_xtr_clamps_the_mss() -> Result<()> {
    for (over_ipv6, limits) in [(false, [1424, 1404]), (true, [1404, 1384])] {
        let lab = lab()?;
        let network = Network::new(&lab, over_ipv6, "tcp_mss: auto,")?;
        for host in &network.hosts {
            // Their room would be taken off the MSS that `ss` shows.
            host.sysctl("ipv4/tcp_timestamps", "0")?;
            host.run("nft add table inet lab")?;
            host.run("nft add chain inet lab input { type filter hook input priority 0 ; }")?;
            host.run("nft add rule inet lab input icmp type destination-unreachable drop")?;
            host.run("nft add rule inet lab input icmpv6 type packet-too-big drop")?;
        }
        let [one, two] = &network.hosts;
        for (client, server, addresses) in
            [(one, two, FAR_HOSTS), (two, one, ["10.1.0.2", "fd00:1::2"])]
        {
            for (address, limit) in addresses.into_iter().zip(limits) {
                for end in connection_between(client, server, address.parse()?)? {
                    assert!(end.contains(&format!(" mss:{limit} ")), "{end}");
                }
                client.transfer(server, address.parse()?, 100_000)?;
            }
        }
        for xtr in &network.xtrs {
            assert_eq!(xtr.metrics()?.get("locus_drops_total", "too_big"), 0);
        }
        network.stop()?;
    }
    Ok(())
}

#[test]
fn traceroute_shows_the_underlay_unless_it_is_hidden() -> Result<()> {
    for (over_ipv6, middles) in
        [(false, ["198.18.1.9", "::ffff:198.18.1.9"]), (true, ["192.0.0.8", "2001:db8:1::9"])]
    {
        let lab = lab()?;
        let network = Network::new(&lab, over_ipv6, "")?;
        let hops = |host, seconds| -> Result<Vec<String>> {
            let trace = network.hosts[0]
                .run(&format!("traceroute -n -q 1 -N 1 -w {seconds} -m 4 {host}"))?;
            Ok(trace
                .lines()
                .skip(1)
                .filter_map(|line| Some(line.split_whitespace().nth(1)?.into()))
                .collect())
        };
        assert_eq!(hops("10.2.0.2", 20)?, ["10.1.0.1", middles[0], "10.2.0.1", "10.2.0.2"]);
        assert_eq!(hops("fd00:2::2", 20)?, ["fd00:1::1", middles[1], "fd00:2::1", "fd00:2::2"]);

        network.xtrs[0].edit(|config| config + "hide_underlay: true\n")?;
        network.xtrs[0].tell(locus(), &["reload"])?;
        assert_eq!(hops("10.2.0.2", 2)?[1], "*");
        network.stop()?;
    }
    Ok(())
}

#[test]
fn the_router_pings_with_the_output_and_exit_status_of_ping() -> Result<()> {
    let lab = lab()?;
    let network = Network::new(&lab, false, "")?;
    network.underlay.ip("route add prohibit 198.18.7.0/24")?;
    network.underlay.ip("route add blackhole 198.18.8.0/24")?;
    for (arguments, status, words) in [
        ("10.2.0.2 --instance 0 --count 2", 0, "2 packets transmitted, 2 received, 0% packet loss"),
        ("fd00:2::2 --instance 0 -c 1", 0, "64 bytes from fd00:2::2: icmp_seq=1 ttl=63 time="),
        ("10.1.0.2 --instance 0 -c 1 --source 10.1.0.1", 0, "rtt min/avg/max/mdev = "),
        (
            "198.18.2.1 -c 1",
            0,
            "PING 198.18.2.1 (198.18.2.1) from 198.18.1.1 : 56(84) bytes of data.",
        ),
        ("2001:db8:2::9 -c 1", 0, "64 bytes from 2001:db8:2::9: icmp_seq=1 ttl=64"),
        ("198.18.7.1 -c 1", 1, "From 198.18.1.9 icmp_seq=1 Packet filtered"),
        ("10.1.0.77 --instance 0 -c 1", 1, "0 received, +1 errors, 100% packet loss"),
        ("198.18.8.1 -c 1", 1, "1 packets transmitted, 0 received, 100% packet loss"),
        ("10.2.0.2", 2, "no route or usable mapping for 10.2.0.2"),
        ("10.2.0.2 --instance 9", 2, "no address of that family in instance 9"),
        ("198.18.2.1 --source 198.18.1.77", 2, "cannot send from 198.18.1.77"),
        ("198.18.2.1 --count 0", 2, "invalid value"),
    ] {
        let (code, text) = network.ping(arguments)?;
        assert!(code == Some(status) && text.contains(words), "{arguments}: {code:?} {text}");
    }

    let node = network.xtrs[0].node.beside("ping")?;
    let mut command = node.command(locus());
    let mut endless = Process::spawn(
        &node,
        command.args(["ping", "198.18.1.9", "--socket"]).arg(network.xtrs[0].socket()),
    )?;
    endless.await_log("icmp_seq=2")?;
    endless.signal(Signal::SIGINT)?;
    assert!(
        endless.wait()?.success() && endless.log().contains("--- 198.18.1.9 ping statistics ---")
    );

    network.stop()?;
    assert_eq!(command.output()?.status.code(), Some(2), "the router has gone");
    Ok(())
}
