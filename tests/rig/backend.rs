//! The gRPC API, in the shorthand that tests want.

use std::time::Duration;

use bytes::Bytes;
use tokio_stream::StreamExt;
use trunkline_client::api::event::Kind;
use trunkline_client::api::*;
use trunkline_client::{Backend, Code, Consumer, Relay, Status};

use super::{loopback, soon, until};

#[derive(Clone)]
pub struct Api(Backend);

impl Api {
    pub fn new(port: u16, key: Option<&str>) -> Self {
        Self(Backend::new(&loopback(port), key).unwrap())
    }

    pub fn relay(&self) -> Relay {
        self.0.relay()
    }

    /// Sends from `shop`, and returns the one outcome.
    pub async fn send(&self, target: &str, body: impl AsRef<[u8]>) -> Outcome {
        only(self.deliveries(request(&[target], body)).await).outcome()
    }

    pub async fn outcome(&self, request: SendRequest) -> Outcome {
        only(self.deliveries(request).await).outcome()
    }

    /// The outcomes of each send through `SendStream`, with `per_request` sends to a request.
    pub async fn stream(&self, sends: Vec<SendRequest>, per_request: usize) -> Vec<Vec<Outcome>> {
        let requests: Vec<_> = sends
            .chunks(per_request)
            .map(|sends| SendStreamRequest { sends: sends.to_vec() })
            .collect();
        let count = requests.len();
        let responses =
            self.relay().send_stream(tokio_stream::iter(requests)).await.unwrap().into_inner();
        let responses: Vec<_> = soon(responses.collect::<Result<_, _>>()).await.unwrap();
        assert_eq!(responses.len(), count);
        let results = responses.into_iter().flat_map(|response| response.results);
        results.map(|result| result.deliveries.iter().map(Delivery::outcome).collect()).collect()
    }

    pub async fn deliveries(&self, request: SendRequest) -> Vec<Delivery> {
        soon(self.relay().send(request)).await.unwrap().into_inner().deliveries
    }

    /// Tries again while the router says to, as a backend would: on a busy machine, its first dial to
    /// Redis can time out.
    pub async fn consume(&self, service: &str, prefetch: u32) -> Consumer {
        let mut opened = None;
        until(async || match self.0.consume(service, prefetch).await {
            Err(status) if status.code() == Code::Unavailable => false,
            result => opened.replace(result.unwrap()).is_none(),
        })
        .await;
        opened.unwrap()
    }

    pub async fn send_message(&self, target: &str, message: Message) -> Outcome {
        self.outcome(SendRequest { message: Some(message), ..request(&[target], "") }).await
    }

    pub async fn call(&self, target: &str, message: Message) -> Result<Message, Status> {
        let request = CallRequest { target: target.into(), message: Some(message) };
        Ok(soon(self.relay().call(request)).await?.into_inner().reply.unwrap())
    }

    pub async fn disconnect(&self, target: &str, revoke: bool) -> u32 {
        let request = DisconnectRequest { target: target.into(), reason: "bye".into(), revoke };
        soon(self.relay().disconnect(request)).await.unwrap().into_inner().disconnected
    }

    /// The addresses on the first page.
    pub async fn present(&self, pattern: &str) -> Vec<String> {
        let request = ListPresenceRequest { pattern: pattern.to_owned(), ..Default::default() };
        let clients = soon(self.relay().list_presence(request)).await.unwrap().into_inner().clients;
        clients.into_iter().map(|client| client.address).collect()
    }
}

pub fn request(targets: &[&str], body: impl AsRef<[u8]>) -> SendRequest {
    let message = Message {
        service: "shop".into(),
        body: Bytes::copy_from_slice(body.as_ref()),
        ..Default::default()
    };
    SendRequest {
        targets: targets.iter().map(ToString::to_string).collect(),
        message: Some(message),
        ..Default::default()
    }
}

/// A send with an id, which is also its body, and a `ttl`.
pub fn stored(target: &str, id: impl ToString, ttl: Duration) -> SendRequest {
    let mut send = SendRequest { ttl: ttl.try_into().ok(), ..request(&[target], id.to_string()) };
    send.message.as_mut().unwrap().id = id.to_string();
    send
}

#[track_caller]
pub fn only<T: std::fmt::Debug>(items: Vec<T>) -> T {
    let [item] = items.try_into().expect("expected exactly one");
    item
}

/// The body of a message event.
#[track_caller]
pub fn body(event: &Event) -> String {
    match &event.kind {
        Some(Kind::Message(message)) => String::from_utf8_lossy(&message.body).into_owned(),
        other => panic!("expected a message, got {other:?}"),
    }
}

/// From `shop`.
pub fn message(kind: &str, body: impl AsRef<[u8]>) -> Message {
    Message { r#type: kind.into(), ..request(&[], body).message.unwrap() }
}

/// The next event, which must be a message.
pub async fn next_message(consumer: &mut Consumer) -> (Event, Message) {
    let event = soon(consumer.next()).await.unwrap();
    let Some(Kind::Message(message)) = event.kind.clone() else {
        panic!("expected a message, got {event:?}")
    };
    (event, message)
}
