use std::fs;
use std::net::Ipv4Addr;

use locus_sim::server_config;
use locus_wire::control::{MapRegister, Record};
use locus_wire::{EidPrefix, InstanceId, Mapping, Rloc, Target};

use super::*;

const CONFIG: &str =
    "sites: [{name: a, key: hush-hush, prefixes: 10.0.0.0/8, more_specifics: true}]";

fn start(folder: &Path) -> Result<(MapServer, Journal)> {
    let mut server = MapServer::new(Instant::now(), &server_config(CONFIG), Default::default());
    let journal = Journal::open(folder, &mut server)?;
    Ok((server, journal))
}

/// Registers the `n`th /24 with a TTL of so many minutes, as the server's loop would.
fn register((server, journal): &mut (MapServer, Journal), n: u16, minutes: u64) {
    let [high, low] = n.to_be_bytes();
    let eid = EidPrefix::host(InstanceId::DEFAULT, [10, high, low, 0].into()).widened(24);
    let etr = Ipv4Addr::new(192, 0, 2, 2).into();
    let mapping = Mapping {
        locators: vec![Target::Rloc(Rloc(etr)).into()],
        ..Mapping::negative(eid, Default::default(), Duration::from_mins(minutes))
    };
    let register = MapRegister {
        records: vec![Record { mapping, authoritative: true }],
        ..Default::default()
    };
    let bytes = register.sign(&server_config(CONFIG).sites[0].keys[0]);
    server.handle_datagram(Instant::now(), (etr, 4342).into(), &bytes);
    journal.append(server.take_unsaved(), || ());
    journal.await_writer();
    journal.rewrite(Instant::now(), server);
}

fn mappings(server: &MapServer) -> Vec<Mapping> {
    server
        .registrations(Instant::now(), None, usize::MAX)
        .into_iter()
        .map(|it| it.mapping)
        .collect()
}

/// What a server would have if this one were killed now.
fn after_a_crash(folder: &Path, journal: &Journal) -> Vec<Mapping> {
    journal.await_writer();
    let copy = tempfile::tempdir().unwrap();
    fs::copy(folder.join(FILE), copy.path().join(FILE)).unwrap();
    let (mut server, journal) = start(copy.path()).unwrap();
    journal.close(&mut server);
    mappings(&server)
}

#[test]
fn the_file_is_complete_before_during_and_after_a_rewrite_and_stays_short() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let (mut running, mut checks) = (start(folder.path())?, 0);
    for step in 0..8000 {
        register(&mut running, (step * 7 % 1000) as u16, step % 11);
        if running.1.is_rewriting() || step % 2000 == 1999 {
            assert_eq!(after_a_crash(folder.path(), &running.1), mappings(&running.0));
            checks += 1;
        }
    }
    let text = fs::read_to_string(folder.path().join(FILE))?;
    assert!(checks > 4 && text.lines().count() < 4000 && !text.contains("hush"));
    Ok(())
}

#[test]
fn a_renewal_writes_nothing() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let mut running = start(folder.path())?;
    (0..10).for_each(|_| register(&mut running, 1, 60));
    assert_eq!(fs::read_to_string(folder.path().join(FILE))?.lines().count(), 2);
    Ok(())
}

#[test]
fn damage_loses_only_its_own_line_and_a_later_format_is_left_alone() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let (mut running, path) = (start(folder.path())?, folder.path().join(FILE));
    (0..3).for_each(|n| register(&mut running, n, 60));
    running.1.close(&mut running.0);
    let text = fs::read_to_string(&path)?;
    assert!(format::read(&path)?.unwrap().downtime.is_some());
    for (damaged, left) in [
        (text.replacen("c0000202", "c0000203", 1), 2),
        (text[..text.len() - 9].into(), 2),
        (text.replace("format", "f"), 3),
        (String::new(), 0),
    ] {
        fs::write(&path, damaged)?;
        assert_eq!(format::read(&path)?.unwrap().downtime, None);
        let mut running = start(folder.path())?;
        register(&mut running, 9, 60);
        assert_eq!(after_a_crash(folder.path(), &running.1).len(), left + 1);
        running.1.close(&mut running.0);
    }
    fs::write(&path, "{\"format\":2}\n")?;
    assert!(start(folder.path()).is_err_and(|error| error.to_string().contains("later release")));
    Ok(())
}

#[test]
fn what_could_not_be_written_is_saved_when_the_disk_works_again() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let obstacle = folder.path().join(FILE).with_extension("new");
    fs::create_dir(&obstacle)?;
    let mut running = start(folder.path())?;
    register(&mut running, 1, 60);
    fs::remove_dir(obstacle)?;
    assert!(!folder.path().join(FILE).exists());
    running.1.rewrite(Instant::now() + PAUSE, &running.0);
    assert_eq!(after_a_crash(folder.path(), &running.1).len(), 1);
    Ok(())
}

#[test]
fn a_file_of_format_1_is_read_whole() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let lines = [
        r#"{"instance":0,"eid":"10.0.1.0/24","prefix":{"source":null,"registrations":[{"site":"a","registrant":"192.0.2.2","sender":"192.0.2.2","record":"0000000201180000000700010a0001000164ff0000050001c0000202","ttl_seconds":90,"lifetime_seconds":180,"proxy_reply":true,"merge":false,"key_id":0,"stale":false}],"withdrawn":[]}}"#,
        r#"{"instance":0,"eid":"10.0.1.0/24","subscriber":{"xtr_id":"00000000000000000000000000000001","subscription":{"addresses":["192.0.2.1:4342"],"nonce":1885459295415700912,"negative":false,"muted":["10.0.1.0/25"]}}}"#,
    ];
    let line = |json: &str| format!("{:08x} {json}\n", crc32fast::hash(json.as_bytes()));
    let (path, lines) = (folder.path().join(FILE), lines.map(line).concat());
    fs::write(&path, format!("{{\"format\":1}}\n{lines}"))?;
    let saved = format::read(&path)?.unwrap().saved;
    assert_eq!(String::from_utf8(format::lines(&saved))?, lines);
    assert_eq!(mappings(&start(folder.path())?.0)[0].ttl, Duration::from_secs(90));
    Ok(())
}
