//! Bytes as a list of steps. Each has a byte that says what to do, a length of two bytes, and data.

use std::time::Duration;

pub(crate) fn steps(mut input: &[u8]) -> impl Iterator<Item = (u8, &[u8])> {
    std::iter::from_fn(move || {
        let (&[what, high, low], rest) = input.split_first_chunk()?;
        let data;
        (data, input) = rest.split_at(rest.len().min(u16::from_be_bytes([high, low]).into()));
        Some((what, data))
    })
    .take(64)
}

pub(crate) fn step(what: u8, data: &[u8]) -> Vec<u8> {
    [&[what][..], &(data.len() as u16).to_be_bytes(), data].concat()
}

/// The time that a step's data stands for: up to a minute, and mostly less.
pub(crate) fn pause(data: &[u8]) -> Duration {
    Duration::from_millis(u64::from(data.first().copied().unwrap_or(0)).pow(2))
}

/// Gives a message the nonce that its receiver waits for, which no fuzzer would guess.
pub(crate) fn with_nonce(message: &[u8], nonce: u64) -> Vec<u8> {
    let mut message = message.to_vec();
    message.iter_mut().skip(4).zip(nonce.to_be_bytes()).for_each(|(byte, new)| *byte = new);
    message
}
