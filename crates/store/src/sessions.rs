//! MatsSocket's sessions, as records. A session is its user's shelf `session:<id>`. The user's shelf
//! `sessions` says until when each lasts, and a shelf named for the id says whose it is.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use prost::Message as _;
use trunkline_model::{Address, Message, SessionFacts, Write, Written};

use crate::record::{FactsRecord, decode_message, encode_message};
use crate::{Shelf, Store, StoreError};

/// A session as it was left.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StoredSession {
    pub facts: SessionFacts,
    /// What its protocol has saved. No key is one of the store's own, which begin with `!`.
    pub records: BTreeMap<String, Bytes>,
}

impl dyn Store {
    /// Returns false if the user has `most` already.
    pub async fn begin_session(
        &self,
        session: &Address,
        facts: &SessionFacts,
        life: Duration,
        most: usize,
    ) -> Result<bool, StoreError> {
        let mut listing = Write { room: Some((most, usize::MAX)), ..listing(session, life) };
        if self.write(&list(session), &listing).await? == Written::Full {
            let lapsed = self
                .records(&list(session))
                .await?
                .into_iter()
                .filter(|(_, until)| !is_ahead(until));
            listing.changes.extend(lapsed.map(|(id, _)| (id, None)));
            if self.write(&list(session), &listing).await? == Written::Full {
                return Ok(false);
            }
        }
        let mut write = Write::put(EXISTS, "").lasting(life);
        write
            .changes
            .insert(FACTS.to_owned(), Some(FactsRecord::from(facts).encode_to_vec().into()));
        futures_util::try_join!(
            self.write_to(shelf(session), write),
            self.name_owner(session, life)
        )?;
        Ok(true)
    }

    /// The full address of the session with this id.
    pub async fn find_session(&self, id: &str) -> Result<Option<Address>, StoreError> {
        let address = self.record(&owner(id), "address").await?;
        Ok(address.and_then(|address| str::from_utf8(&address).ok()?.parse().ok()))
    }

    pub async fn session(&self, session: &Address) -> Result<Option<StoredSession>, StoreError> {
        let mut records = self.records(&shelf(session)).await?;
        records.remove(EXISTS);
        Ok(records
            .remove(FACTS)
            .map(decode_facts)
            .transpose()?
            .map(|facts| StoredSession { facts, records }))
    }

    pub async fn session_facts(
        &self,
        session: &Address,
    ) -> Result<Option<SessionFacts>, StoreError> {
        self.record(&shelf(session), FACTS).await?.map(decode_facts).transpose()
    }

    /// All of the user's, attached or not.
    pub async fn sessions(&self, user: &Address) -> Result<Vec<Address>, StoreError> {
        let listed =
            self.records(&list(user)).await?.into_iter().filter(|(_, until)| is_ahead(until));
        Ok(listed.filter_map(|(id, _)| format!("{}/{id}", user.identity()).parse().ok()).collect())
    }

    /// A write with a `life` renews the session. Returns false if it has ended.
    pub async fn save_session(
        &self,
        session: &Address,
        facts: &SessionFacts,
        mut write: Write,
    ) -> Result<bool, StoreError> {
        let life = write.life;
        write
            .changes
            .insert(FACTS.to_owned(), Some(FactsRecord::from(facts).encode_to_vec().into()));
        let exists =
            self.write_to(shelf(session), write.only_if(EXISTS, Some(Bytes::new()))).await?
                == Written::Done;
        if let Some(life) = life.filter(|_| exists) {
            futures_util::try_join!(
                self.write_to(list(session), listing(session, life)),
                self.name_owner(session, life)
            )?;
        }
        Ok(exists)
    }

    /// Discards it and its mail. What leads to it goes last, so that this can be repeated.
    pub async fn end_session(&self, session: &Address) -> Result<(), StoreError> {
        self.clear(&shelf(session)).await?;
        self.discard_mail(session).await?;
        self.write(&list(session), &Write::remove([id(session)])).await?;
        self.clear(&owner(id(session))).await
    }

    /// Makes the place for a call's reply. A client can fill one that exists, and make none.
    pub async fn expect_reply(
        &self,
        session: &Address,
        call: &str,
        time: Duration,
    ) -> Result<(), StoreError> {
        self.write(&reply(session, call), &Write::put("reply", "").lasting(time)).await.map(drop)
    }

    /// The first reply counts.
    pub async fn put_reply(
        &self,
        session: &Address,
        call: &str,
        message: &Message,
    ) -> Result<(), StoreError> {
        // With an id, its record is never empty.
        let write = Write::put(
            "reply",
            encode_message(&Message { id: call.to_owned(), ..message.clone() }),
        );
        self.write(&reply(session, call), &write.only_if("reply", Some(Bytes::new())))
            .await
            .map(drop)
    }

    pub async fn take_reply(
        &self,
        session: &Address,
        call: &str,
    ) -> Result<Option<Message>, StoreError> {
        let Some(record) =
            self.record(&reply(session, call), "reply").await?.filter(|record| !record.is_empty())
        else {
            return Ok(None);
        };
        // If this fails, it goes with the call's deadline.
        let _ = self.clear(&reply(session, call)).await;
        decode_message(record).map(Some)
    }

    async fn name_owner(&self, session: &Address, life: Duration) -> Result<Written, StoreError> {
        self.write_to(owner(id(session)), Write::put("address", session.to_string()).lasting(life))
            .await
    }

    async fn write_to(&self, shelf: Shelf, write: Write) -> Result<Written, StoreError> {
        self.write(&shelf, &write).await
    }
}

fn decode_facts(record: Bytes) -> Result<SessionFacts, StoreError> {
    FactsRecord::decode(record).map(Into::into).map_err(|_| StoreError::Unreadable("session"))
}

fn listing(session: &Address, life: Duration) -> Write {
    Write::put(id(session), (now() + life).as_millis().to_string()).lasting(life)
}

fn is_ahead(millis: &[u8]) -> bool {
    str::from_utf8(millis)
        .ok()
        .and_then(|millis| millis.parse().ok())
        .is_some_and(|millis: u128| millis > now().as_millis())
}

fn now() -> Duration {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
}

fn id(session: &Address) -> &str {
    session.instance().unwrap_or_default()
}

fn shelf(session: &Address) -> Shelf {
    Shelf::of(session, format!("session:{}", id(session)))
}

fn list(user: &Address) -> Shelf {
    Shelf::of(user, "sessions")
}

fn owner(id: &str) -> Shelf {
    Shelf { owner: format!("session:{id}"), name: "owner".to_owned() }
}

fn reply(session: &Address, call: &str) -> Shelf {
    Shelf::of(session, format!("reply:{}/{call}", id(session)))
}

const EXISTS: &str = "!exists";
const FACTS: &str = "!facts";
