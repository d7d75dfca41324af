//! MatsSocket, in both dialects, over two nodes.

mod authority;
mod delivery;
mod draft;
mod sessions;
mod topics;

use std::collections::VecDeque;

use serde_json::{Value, json};
use trunkline_client::Consumer;
use trunkline_client::api::{Event, Message};

use crate::rig::*;

pub fn cluster() -> Cluster {
    Cluster::of(1, 2)
        .with("TRUNKLINE_JWT_SECRET", JWT_SECRET)
        .with("TRUNKLINE_ALLOW", "mats://*->topic://prices,mats://*->topic://news")
}

/// A released client that does only what it is told.
pub struct Socket {
    pub client: Client,
    unread: VecDeque<Value>,
    pub sid: String,
}

impl Socket {
    pub async fn open(node: &Node) -> Self {
        Self {
            client: Client::speaking(node.port, "/matssocket", "matssocket").await.unwrap(),
            unread: VecDeque::new(),
            sid: String::new(),
        }
    }

    pub async fn greet(node: &Node, token: &str, sid: Option<&str>) -> Self {
        let mut socket = Self::open(node).await;
        socket.send(hello(token, sid)).await;
        socket
    }

    /// As the user `ana`.
    pub async fn join(node: &Node, sid: Option<&str>) -> Self {
        Self::greet(node, &token("ana"), sid).await.welcomed().await
    }

    pub async fn welcomed(mut self) -> Self {
        let welcome = only(self.client.json().await.as_array().unwrap().clone());
        assert_eq!(welcome["t"], "WELCOME");
        self.sid = welcome["sid"].as_str().unwrap().to_owned();
        self
    }

    pub fn address(&self) -> String {
        format!("mats://ana/{}", self.sid)
    }

    /// An envelope, or an array of them.
    pub async fn send(&mut self, envelopes: Value) {
        self.client
            .send(if envelopes.is_array() { envelopes } else { json!([envelopes]) }.to_string())
            .await;
    }

    pub async fn expect(&mut self, expected: Value) -> Value {
        if self.unread.is_empty() {
            self.unread.extend(self.client.json().await.as_array().unwrap().iter().cloned());
        }
        let envelope = self.unread.pop_front().unwrap();
        assert_has(&envelope, expected);
        envelope
    }

    async fn acknowledge(&mut self, envelope: &Value) {
        self.send(json!({ "t": "ACK", "smid": envelope["smid"] })).await;
        self.expect(json!({ "t": "ACK2", "smid": envelope["smid"] })).await;
    }

    /// Checks that it is connected, and that nothing has been queued for it.
    pub async fn is_quiet(&mut self) {
        self.send(json!({ "t": "PING", "x": "7" })).await;
        self.expect(json!({ "t": "PONG", "x": "7" })).await;
    }
}

pub fn hello(token: &str, sid: Option<&str>) -> Value {
    json!({ "t": "HELLO", "clv": "test,1", "an": "Shop", "av": "3", "auth": token, "sid": sid })
}

pub fn order(kind: &str, cmid: impl Into<Value>) -> Value {
    json!({ "t": kind, "eid": "Shop.order", "tid": "trace", "cmid": cmid.into(), "to": 45_000, "msg": { "n": 1 } })
}

fn reply(asked: &Message, body: &str) -> Message {
    Message { in_reply_to: asked.id.clone(), ..message("", body) }
}

/// Takes the next event, and accepts it.
async fn accept(consumer: &mut Consumer) -> (Event, Message) {
    let (event, message) = next_message(consumer).await;
    consumer.accept(&event).await.unwrap();
    (event, message)
}
