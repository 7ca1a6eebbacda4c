//! Capture files, which DPDK's replay device and `tshark` read.

use std::fs::File;
use std::io::BufWriter;
use std::path::Path;
use std::time::Duration;

use pcap_file::pcap::{PcapPacket, PcapReader, PcapWriter};

/// Writes Ethernet frames to a file.
pub fn write(file: &Path, frames: impl IntoIterator<Item = Vec<u8>>) {
    let mut writer = PcapWriter::new(BufWriter::new(File::create(file).unwrap())).unwrap();
    for frame in frames {
        writer.write_packet(&PcapPacket::new(Duration::ZERO, frame.len() as u32, &frame)).unwrap();
    }
}

/// The frames in a file.
pub fn read(file: &Path) -> Vec<Vec<u8>> {
    let mut reader = PcapReader::new(File::open(file).unwrap()).unwrap();
    std::iter::from_fn(|| Some(reader.next_packet()?.unwrap().data.into_owned())).collect()
}
