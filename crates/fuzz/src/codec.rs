//! The codec of control messages.

use locus_wire::control::Message;

use crate::messages;

/// What can be read can be written. Writing may leave out what Locus has no use for, but only once.
pub fn run(input: &[u8]) {
    let key = messages::key();
    key.verify(input);
    let Ok(message) = Message::parse(input) else { return };
    let again = |message: &Message| Message::parse(&messages::emit(message, key)).unwrap();
    let settled = again(&message);
    assert_eq!(again(&settled), settled);
}

/// Messages of every kind.
pub fn seeds() -> Vec<Vec<u8>> {
    messages::requests().into_iter().chain(messages::statements().concat()).collect()
}
