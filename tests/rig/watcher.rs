//! A `WatchPresence` call, with the picture that it adds up to.

use std::collections::{BTreeSet, VecDeque};

use tonic::Streaming;
use trunkline_client::api::{PresenceChange, WatchPresenceRequest, WatchPresenceResponse};

use super::{Api, soon};

pub struct Watcher {
    pub stream: Streaming<WatchPresenceResponse>,
    pub online: BTreeSet<String>,
    received: VecDeque<PresenceChange>,
}

impl Watcher {
    /// Returns once it has the snapshot.
    pub async fn start(api: &Api, pattern: &str) -> Self {
        let stream = api
            .relay()
            .watch_presence(WatchPresenceRequest { pattern: pattern.into() })
            .await
            .unwrap()
            .into_inner();
        let mut watcher = Self { stream, online: BTreeSet::new(), received: VecDeque::new() };
        while !watcher.receive().await {}
        while !watcher.received.is_empty() {
            assert!(watcher.next().await.1, "a snapshot has only those who are online");
        }
        watcher
    }

    /// An address, and whether it is now online.
    pub async fn next(&mut self) -> (String, bool) {
        while self.received.is_empty() {
            self.receive().await;
        }
        let change = self.received.pop_front().unwrap();
        let address = change.client.unwrap().address;
        if change.online {
            self.online.insert(address.clone());
        } else {
            assert!(
                self.online.remove(&address),
                "{address} went offline without having been online"
            );
        }
        (address, change.online)
    }

    pub async fn until_online(&mut self, count: usize) {
        while self.online.len() != count {
            self.next().await;
        }
    }

    async fn receive(&mut self) -> bool {
        let response = soon(self.stream.message()).await.unwrap().unwrap();
        self.received.extend(response.changes);
        response.synced
    }
}
