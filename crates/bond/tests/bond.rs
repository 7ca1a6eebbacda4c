//! Bonds on simulated cables and time.

use std::time::{Duration, Instant};

use locus_bond::{Bond, Frame, Malformed, Members};
use locus_wire::MacAddr;

const TICK: Duration = Duration::from_millis(100);
const BOTH: Members = Members(0b11);

fn lacp(system: u8) -> Bond {
    Bond::lacp(1, &[1, 2].map(|port| MacAddr::from([2, 0, 0, 0, system, port])))
}

/// One end of a cable: a bond, and one of its members.
type End = (usize, usize);

/// Bonds whose links are all up. Frames get through only where there is a cable.
struct Network {
    now: Instant,
    bonds: Vec<Bond>,
    cables: Vec<[End; 2]>,
    sent: Vec<(End, Frame)>,
}

impl Network {
    fn new(bonds: u8, cables: &[[End; 2]]) -> Self {
        let (now, mut bonds) = (Instant::now(), Vec::from_iter((1..=bonds).map(lacp)));
        bonds.iter_mut().for_each(|bond| bond.handle_links(now, BOTH));
        Self { now, bonds, cables: cables.into(), sent: Vec::new() }
    }

    /// Two bonds with two cables, after they have agreed.
    fn pair() -> Self {
        let mut network = Self::new(2, &[[(0, 0), (1, 0)], [(0, 1), (1, 1)]]);
        network.run(20);
        network
    }

    fn run(&mut self, ticks: u32) {
        for _ in 0..ticks {
            self.now += TICK;
            for bond in 0..self.bonds.len() {
                while let Some((member, frame)) = self.bonds[bond].poll(self.now) {
                    self.carry((bond, member), frame);
                }
            }
        }
    }

    fn carry(&mut self, from: End, frame: Frame) {
        self.sent.push((from, frame));
        if let Some(&[a, b]) = self.cables.iter().find(|cable| cable.contains(&from)) {
            let (bond, member) = if a == from { b } else { a };
            self.bonds[bond].handle_frame(self.now, member, &frame).unwrap();
        }
    }
}

fn padded(bytes: &[&[u8]]) -> Vec<u8> {
    let mut frame = bytes.concat();
    frame.resize(124, 0);
    frame
}

/// An LACPDU from port 7 of a switch, in this state, that knows nothing of us.
fn from_switch(state: u8) -> Vec<u8> {
    padded(&[
        &[1, 0x80, 0xc2, 0, 0, 2, 2, 0, 0, 0, 9, 9, 0x88, 9, 1, 1],
        &[1, 20, 0, 1, 2, 0, 0, 0, 9, 0, 0, 5, 0, 2, 0, 7, state, 0, 0, 0],
        &[2, 20],
    ])
}

#[test]
fn an_lacpdu_states_both_ends_as_the_standard_lays_them_out() {
    let mut network = Network::new(1, &[]);
    network.bonds[0].handle_frame(network.now, 1, &from_switch(0x3d)).unwrap();
    network.run(1);
    let expected = padded(&[
        &[1, 0x80, 0xc2, 0, 0, 2, 2, 0, 0, 0, 1, 2, 0x88, 9, 1, 1],
        &[1, 20, 0x80, 0, 2, 0, 0, 0, 1, 1, 0, 1, 0x80, 0, 1, 2, 0x0f, 0, 0, 0],
        &[2, 20, 0, 1, 2, 0, 0, 0, 9, 0, 0, 5, 0, 2, 0, 7, 0x3d, 0, 0, 0],
        &[3, 16],
    ]);
    assert_eq!(network.sent[1].1[..], expected);
    assert_eq!(network.bonds[0].collecting(), Members::NONE, "the switch does not know us yet");
}

#[test]
fn a_bond_without_a_partner_keeps_asking_and_carries_nothing() {
    let mut network = Network::new(1, &[]);
    network.run(100);
    assert_eq!((network.sent.len(), network.bonds[0].distributing()), (20, Members::NONE));
}

#[test]
fn a_silent_member_leaves_after_three_seconds_and_returns_with_its_partner() {
    for (lost, rest) in [(0, Members(0b10)), (1, Members(0b01))] {
        let mut network = Network::pair();
        assert!(network.bonds.iter().all(|bond| bond.distributing() == BOTH));
        let cable = network.cables.remove(lost);
        network.run(19);
        assert_eq!(network.bonds[0].distributing(), BOTH);
        network.run(12);
        assert_eq!((network.bonds[0].collecting(), network.bonds[0].distributing()), (rest, rest));
        network.run(100);
        network.cables.push(cable);
        network.run(30);
        assert_eq!(network.bonds[0].distributing(), BOTH);
    }
}

#[test]
fn a_member_whose_link_is_down_leaves_at_once() {
    let mut network = Network::pair();
    network.bonds[0].handle_links(network.now, Members(0b10));
    assert_eq!(network.bonds[0].distributing(), Members(0b10));
}

#[test]
fn of_two_switches_that_are_not_one_system_only_one_is_used_at_a_time() {
    let mut network = Network::new(3, &[[(0, 0), (1, 0)], [(0, 1), (2, 0)]]);
    network.run(50);
    assert_eq!(network.bonds[0].distributing(), Members(0b01));
    assert_eq!(network.bonds[2].distributing(), Members::NONE);
    network.cables.remove(0);
    network.run(50);
    assert_eq!(network.bonds[0].distributing(), Members(0b10));
}

#[test]
fn a_cable_between_two_members_is_not_used() {
    let mut network = Network::new(1, &[[(0, 0), (0, 1)]]);
    network.run(50);
    assert_eq!(network.bonds[0].collecting(), Members::NONE);
}

#[test]
fn a_flood_of_lacpdus_draws_few_answers() {
    let mut network = Network::new(1, &[]);
    for state in 0..100 {
        network.bonds[0].handle_frame(network.now, 0, &from_switch(state)).unwrap();
        network.run(1);
    }
    assert!(network.sent.iter().filter(|(from, _)| *from == (0, 0)).count() <= 22);
}

#[test]
fn a_marker_is_sent_back() {
    let mut network = Network::pair();
    let marker = |source: &[u8], kind| {
        let request = [kind, 16, 0, 7, 2, 0, 0, 0, 9, 0, 1, 2, 3, 4];
        padded(&[&[1, 0x80, 0xc2, 0, 0, 2], source, &[0x88, 9, 2, 1], &request])
    };
    network.bonds[0].handle_frame(network.now, 0, &marker(&[2; 6], 1)).unwrap();
    let (member, response) = network.bonds[0].poll(network.now).unwrap();
    assert_eq!((member, response.into()), (0, marker(&[2, 0, 0, 0, 1, 1], 2)));
}

#[test]
fn a_damaged_lacpdu_is_refused_and_changes_nothing() {
    let (mut network, mut frame) = (Network::pair(), from_switch(0x3d));
    for len in 0..frame.len() {
        assert_eq!(network.bonds[0].handle_frame(network.now, 0, &frame[..len]), Err(Malformed));
    }
    frame[17] = 19;
    assert_eq!(network.bonds[0].handle_frame(network.now, 0, &frame), Err(Malformed));
    assert_eq!(network.bonds[0].distributing(), BOTH);
}

#[test]
fn the_backup_takes_over_and_stays_until_its_own_link_fails() {
    let mut bond = Bond::active_backup();
    for (links, active) in [(0b11, 0b01), (0b10, 0b10), (0b11, 0b10), (0b01, 0b01), (0, 0)] {
        bond.handle_links(Instant::now(), Members(links));
        assert_eq!((bond.collecting(), bond.distributing()), (Members(active), Members(active)));
    }
}

/// UDP between the same two addresses, with or without a VLAN tag.
fn tunnelled(is_ipv6: bool, is_tagged: bool, source_port: u16) -> Vec<u8> {
    let mut header = if is_ipv6 { vec![0x86, 0xdd, 0x60] } else { vec![8, 0, 0x45] };
    header.resize(if is_ipv6 { 42 } else { 22 }, 0);
    header[if is_ipv6 { 8 } else { 11 }] = 17;
    let tag: &[u8] = if is_tagged { &[0x81, 0, 0, 7] } else { &[] };
    padded(&[&[2; 12], tag, &header, &source_port.to_be_bytes(), &4341u16.to_be_bytes()])
}

#[test]
fn flows_spread_evenly_and_move_only_when_their_member_leaves() {
    for (is_ipv6, is_tagged) in [(false, false), (false, true), (true, false), (true, true)] {
        let mut counts = [0; 3];
        for frame in (0..3000).map(|port| tunnelled(is_ipv6, is_tagged, 49_152 + port)) {
            let member = Members(0b111).choose(&frame).unwrap();
            counts[member] += 1;
            assert!(member == 1 || Members(0b101).choose(&frame) == Some(member));
        }
        assert!(counts.iter().all(|count| (900..1100).contains(count)), "{counts:?}");
    }
}

#[test]
fn the_fragments_of_a_packet_take_one_member() {
    let member = |port, flags| {
        let mut frame = tunnelled(false, false, port);
        frame[20] = flags;
        BOTH.choose(&frame)
    };
    assert!((0..100).all(|port| member(port, 0x20) == member(0, 0x01)));
}
