//! Device keys. A key is an HMAC of the device's id, so no device has to be stored.

use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;
use subtle::ConstantTimeEq;
use uuid::Uuid;

/// The secret that makes device keys, and its neighbours in a rotation.
#[derive(Clone)]
pub struct DeviceKeys {
    current: Signer,
    next: Option<Signer>,
    previous: Option<Signer>,
}

/// What a key proves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Proof {
    Valid,
    /// The key was made with the previous secret, and earns the device this new id.
    Outdated {
        successor: Uuid,
    },
    Invalid,
}

impl DeviceKeys {
    pub fn new(current: &[u8], next: Option<&[u8]>, previous: Option<&[u8]>) -> Self {
        Self {
            current: Signer::new(current),
            next: next.map(Signer::new),
            previous: previous.map(Signer::new),
        }
    }

    pub(super) fn issue(&self, id: Uuid) -> String {
        hex::encode(self.current.key(id))
    }

    pub(super) fn check(&self, id: Uuid, key: &str) -> Proof {
        let made_by =
            |signer: &Option<Signer>| signer.as_ref().is_some_and(|signer| signer.made(id, key));
        if self.current.made(id, key) || made_by(&self.next) {
            Proof::Valid
        } else if made_by(&self.previous) {
            Proof::Outdated { successor: self.current.successor(id) }
        } else {
            Proof::Invalid
        }
    }

    /// Whether `new` is the id that was issued in exchange for `old` and its key.
    ///
    /// In the middle of a rollout, the exchange may have happened on a node that is a step ahead.
    pub(super) fn succeeds(&self, old: Uuid, old_key: &str, new: Uuid) -> bool {
        let current = Some(&self.current);
        [self.previous.as_ref().zip(current), current.zip(self.next.as_ref())]
            .into_iter()
            .flatten()
            .any(|(before, after)| before.made(old, old_key) && after.successor(old) == new)
    }
}

/// Whether an id was issued in exchange for another. Its UUID version says so, which lets any node
/// tell on any later connection.
pub(super) fn is_successor(id: Uuid) -> bool {
    id.get_version_num() == 8
}

#[derive(Clone)]
struct Signer(Hmac<Sha256>);

impl Signer {
    fn new(secret: &[u8]) -> Self {
        Self(Hmac::new_from_slice(secret).expect("HMAC takes a key of any length"))
    }

    fn made(&self, id: Uuid, key: &str) -> bool {
        let mut offered = [0; 16];
        hex::decode_to_slice(key, &mut offered).is_ok() && offered.ct_eq(&self.key(id)).into()
    }

    fn key(&self, id: Uuid) -> [u8; 16] {
        self.derive(b"device key:", id)
    }

    fn successor(&self, id: Uuid) -> Uuid {
        Uuid::new_v8(self.derive(b"device successor:", id))
    }

    fn derive(&self, purpose: &[u8], id: Uuid) -> [u8; 16] {
        let digest = self
            .0
            .clone()
            .chain_update(purpose)
            .chain_update(id.as_bytes())
            .finalize()
            .into_bytes();
        std::array::from_fn(|index| digest[index])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ID: Uuid = uuid::uuid!("6ba7b810-9dad-41d1-80b4-00c04fd430c8");

    /// Devices keep their keys for years, so the derivation can never change. The value is from
    /// Python's `hmac` module.
    #[test]
    fn the_derivation_is_fixed() {
        assert_eq!(
            DeviceKeys::new(b"secret", None, None).issue(ID),
            "ea21e2cba4f18ef5e56f8ffde018a7e8"
        );
    }

    #[test]
    fn a_rotation_can_be_rolled_out_node_by_node() {
        let behind = DeviceKeys::new(b"one", Some(b"two"), None);
        let ahead = DeviceKeys::new(b"two", None, Some(b"one"));
        let old_key = behind.issue(ID);

        let Proof::Outdated { successor } = ahead.check(ID, &old_key) else {
            panic!("not outdated")
        };
        assert!(is_successor(successor) && !is_successor(ID));
        for node in [&behind, &ahead] {
            assert_eq!(node.check(successor, &ahead.issue(successor)), Proof::Valid);
            assert!(node.succeeds(ID, &old_key, successor));
            assert!(!node.succeeds(ID, &old_key, ID));
        }
        assert_eq!(DeviceKeys::new(b"two", None, None).check(ID, &old_key), Proof::Invalid);
    }
}
