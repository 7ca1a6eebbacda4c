//! The codec of control messages.

use std::sync::LazyLock;

use locus_wire::control::{Key, Message};

use crate::messages;

static KEY: LazyLock<Key> = LazyLock::new(messages::key);

/// What can be read can be written. Writing may leave out what Locus has no use for, but only once.
pub fn run(input: &[u8]) {
    KEY.verify(input);
    let Ok(message) = Message::parse(input) else { return };
    let again = |message: &Message| Message::parse(&messages::emit(message, &KEY)).unwrap();
    let settled = again(&message);
    assert_eq!(again(&settled), settled);
}

/// Messages of every kind.
pub fn seeds() -> Vec<Vec<u8>> {
    messages::requests().into_iter().chain(messages::statements().concat()).collect()
}
