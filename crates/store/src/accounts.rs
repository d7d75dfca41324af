//! LIME's accounts, as records. An identity's account is its shelf `account`, and it is listed on one
//! of 256 shelves, so that no list grows too long to read.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use futures_util::future::try_join_all;
use trunkline_model::{Address, Write};

use crate::{Shelf, Store, StoreError};

/// In a change, `None` leaves a field as it is.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Account {
    pub password: Option<Credential>,
    pub key: Option<Credential>,
    /// How many messages from clients may wait for it.
    pub inbox_size: Option<u64>,
}

/// Its record is `<microseconds> <hash>`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Credential {
    /// In a change, an empty one removes it.
    pub hash: String,
    /// One that was set after a revocation is good.
    pub set_at: SystemTime,
}

impl Credential {
    pub fn new(hash: String) -> Self {
        Self { hash, set_at: SystemTime::now() }
    }

    fn read(record: String) -> Option<Self> {
        let (micros, hash) = record.split_once(' ').filter(|(_, hash)| !hash.is_empty())?;
        Some(Self {
            hash: hash.to_owned(),
            set_at: UNIX_EPOCH + Duration::from_micros(micros.parse().ok()?),
        })
    }

    fn record(self) -> String {
        format!(
            "{} {}",
            self.set_at.duration_since(UNIX_EPOCH).unwrap_or_default().as_micros(),
            self.hash
        )
    }
}

/// The shelves that go with an account.
const ACCOUNT_SHELVES: [&str; 7] =
    ["profile", "founded", "contacts", "delegations", "memberships", "observers", "presence"];

impl dyn Store {
    pub async fn account(&self, identity: &Address) -> Result<Option<Account>, StoreError> {
        let records = self.records(&Shelf::of(identity, "account")).await?;
        let text = |key| records.get(key).map(|value| String::from_utf8_lossy(value).into_owned());
        Ok(records.contains_key("exists").then(|| Account {
            password: text("password").and_then(Credential::read),
            key: text("key").and_then(Credential::read),
            inbox_size: text("inbox").and_then(|size| size.parse().ok()),
        }))
    }

    /// Makes the account, if there is none.
    pub async fn put_account(&self, identity: &Address, change: Account) -> Result<(), StoreError> {
        self.write(&list_of(identity), &Write::put(identity.identity().to_owned(), "")).await?;
        let fields = [
            ("exists", Some(String::new())),
            ("password", change.password.map(Credential::record)),
            ("key", change.key.map(Credential::record)),
            ("inbox", change.inbox_size.map(|size| size.to_string())),
        ];
        let changes: BTreeMap<_, _> = fields
            .into_iter()
            .filter_map(|(key, value)| Some((key.to_owned(), Some(Bytes::from(value?)))))
            .collect();
        self.write(&Shelf::of(identity, "account"), &Write { changes, ..Write::default() })
            .await
            .map(drop)
    }

    /// Its credentials go first, and its listing last, so that one cut short can be found and repeated.
    pub async fn delete_account(&self, identity: &Address) -> Result<(), StoreError> {
        self.clear(&Shelf::of(identity, "account")).await?;
        self.forget(identity).await?;
        self.write(&list_of(identity), &Write::remove([identity.identity()])).await.map(drop)
    }

    /// Removes what an identity has besides its account.
    pub async fn forget(&self, identity: &Address) -> Result<(), StoreError> {
        // Whoever has the name next must not inherit its seats.
        for group in self.records(&Shelf::of(identity, "memberships")).await?.into_keys() {
            let members = Shelf { owner: group, name: "members".to_owned() };
            let is_own = |seat: &String| {
                seat.parse::<Address>().is_ok_and(|seat| seat.identity() == identity.identity())
            };
            let seats = self.records(&members).await?.into_keys().filter(is_own);
            self.write(&members, &Write::remove(seats)).await?;
        }
        let shelves = ACCOUNT_SHELVES.map(|name| Shelf::of(identity, name));
        try_join_all(shelves.iter().map(|shelf| self.clear(shelf))).await?;
        self.discard_mail(&identity.bare()).await
    }

    /// At least `count` identities from this list on, and the list to go on from, unless they are all.
    pub async fn accounts(
        &self,
        from: u8,
        count: usize,
    ) -> Result<(Vec<String>, Option<u8>), StoreError> {
        let mut identities = Vec::new();
        for number in from..=u8::MAX {
            if identities.len() >= count {
                return Ok((identities, Some(number)));
            }
            identities.extend(self.records(&list(number)).await?.into_keys());
        }
        Ok((identities, None))
    }
}

/// The choice is part of the stored format.
fn list_of(identity: &Address) -> Shelf {
    list(
        identity
            .identity()
            .bytes()
            .fold(0, |hash: u8, byte| hash.wrapping_mul(31).wrapping_add(byte)),
    )
}

fn list(number: u8) -> Shelf {
    Shelf { owner: format!("accounts:{number}"), name: "list".to_owned() }
}
