//! Authentication of registrations and notifications (RFC 9301 section 5.6).
//!
//! As in all deployed routers, the MAC covers the whole message, any xTR-ID included.

use std::fmt;
use std::sync::Arc;

use hmac::digest::KeyInit;
use hmac::{Hmac, Mac};
use sha1::Sha1;
use sha2::Sha256;

use super::Result;
use super::reader::Reader;

/// Where the Key ID, the Algorithm ID and the length are.
const FIELDS_AT: usize = 12;
const MAC_AT: usize = 16;

/// How a MAC is computed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Algorithm {
    /// The only one that Open Overlay Router has.
    HmacSha1 = 1,
    /// The one that RFC 9301 requires.
    HmacSha256 = 2,
}

impl Algorithm {
    /// The length that deployed routers send, and the one that the RFC names.
    fn lengths(self) -> [usize; 2] {
        match self {
            Self::HmacSha1 => [20, 12],
            Self::HmacSha256 => [32, 16],
        }
    }
}

/// Bytes that are never shown.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret(Arc<[u8]>);

impl From<&[u8]> for Secret {
    fn from(bytes: &[u8]) -> Self {
        Self(bytes.into())
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("<secret>")
    }
}

/// A secret that two parties share, and how it is used.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Key {
    /// Tells it from others between the same two.
    pub id: u8,
    /// How the MAC is computed.
    pub algorithm: Algorithm,
    /// Whether MACs are sent at the RFC's short length. Both lengths are accepted.
    pub is_truncated: bool,
    /// The secret.
    pub secret: Secret,
}

/// The authentication fields of a message.
#[derive(Clone, Copy, Debug)]
pub(super) struct Signature<'a> {
    key_id: u8,
    algorithm: u8,
    mac: &'a [u8],
}

impl<'a> Signature<'a> {
    pub(super) fn read(reader: &mut Reader<'a>) -> Result<Self> {
        let ([key_id, algorithm], len) = (reader.array()?, reader.u16()?);
        Ok(Self { key_id, algorithm, mac: reader.bytes(len.into())? })
    }
}

impl Key {
    /// Checks a message's MAC in constant time. Returns the key that answers in the same form.
    pub fn verify(&self, message: &[u8]) -> Option<Self> {
        let Signature { key_id, algorithm, mac } =
            Signature::read(&mut Reader(message.get(FIELDS_AT..)?)).ok()?;
        if (key_id, algorithm) != (self.id, self.algorithm as u8) {
            return None;
        }
        let form = self.algorithm.lengths().iter().position(|&len| len == mac.len())?;
        let is_right = match self.algorithm {
            Algorithm::HmacSha1 => {
                self.mac::<Hmac<Sha1>>(message, mac.len()).verify_truncated_left(mac)
            }
            Algorithm::HmacSha256 => {
                self.mac::<Hmac<Sha256>>(message, mac.len()).verify_truncated_left(mac)
            }
        };
        is_right.is_ok().then(|| Self { is_truncated: form == 1, ..self.clone() })
    }

    /// A message with this key's authentication fields in place of those that it has.
    pub fn sign_again(&self, message: &[u8]) -> Result<Vec<u8>> {
        let mut reader = Reader(message);
        let mut out = reader.bytes(FIELDS_AT)?.to_vec();
        Signature::read(&mut reader)?;
        self.reserve(&mut out);
        out.extend_from_slice(reader.0);
        self.sign(&mut out);
        Ok(out)
    }

    fn len(&self) -> usize {
        self.algorithm.lengths()[usize::from(self.is_truncated)]
    }

    /// Appends the authentication fields, with room for the MAC.
    pub(super) fn reserve(&self, out: &mut Vec<u8>) {
        out.extend([self.id, self.algorithm as u8, 0, self.len() as u8]);
        out.resize(MAC_AT + self.len(), 0);
    }

    pub(super) fn sign(&self, message: &mut [u8]) {
        let mac = match self.algorithm {
            Algorithm::HmacSha1 => {
                self.mac::<Hmac<Sha1>>(message, self.len()).finalize().into_bytes().to_vec()
            }
            Algorithm::HmacSha256 => {
                self.mac::<Hmac<Sha256>>(message, self.len()).finalize().into_bytes().to_vec()
            }
        };
        message[MAC_AT..][..self.len()].copy_from_slice(&mac[..self.len()]);
    }

    /// The MAC of a message whose own `len` bytes of MAC count as zeros.
    fn mac<M: Mac + KeyInit>(&self, message: &[u8], len: usize) -> M {
        let mac =
            <M as Mac>::new_from_slice(&self.secret.0).expect("HMAC takes a key of any length");
        mac.chain_update(&message[..MAC_AT])
            .chain_update(&[0; 32][..len])
            .chain_update(&message[MAC_AT + len..])
    }
}
