//! The backend's side: sending, and consuming.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use async_trait::async_trait;
use bytes::Bytes;
use tokio::sync::{mpsc, watch as counter};
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_stream::wrappers::ReceiverStream;
use trunkline_client::api::{
    ConsumeRequest, Message, Outcome, SendRequest, SendResponse, SendStreamRequest, Settle,
    Subscribe, Verdict, consume_request, event,
};
use trunkline_client::{Backend, Relay};

use super::SERVICE;
use crate::audience::{Audience, PATIENCE, Progress, Recipient};
use crate::plan::Flow;
use crate::systems::{Publisher, watch};

/// A `SendStream` to each router. Each client is always sent to through the same one.
pub struct Sends {
    streams: Vec<mpsc::Sender<SendStreamRequest>>,
    flow: Flow,
    names: Arc<[String]>,
    progress: Arc<Progress>,
    sent: usize,
    answered: counter::Receiver<usize>,
    _readers: JoinSet<()>,
}

impl Sends {
    pub(super) async fn open(
        backends: &[Backend],
        flow: Flow,
        names: Arc<[String]>,
        progress: Arc<Progress>,
    ) -> Result<Self> {
        let ((count, answered), mut streams, mut readers) =
            (counter::channel(0), Vec::new(), JoinSet::new());
        for backend in backends {
            let ((requests, stream), count) = (mpsc::channel(1024), count.clone());
            let mut responses =
                backend.relay().send_stream(ReceiverStream::new(stream)).await?.into_inner();
            streams.push(requests);
            watch(&progress, &mut readers, async move {
                loop {
                    let results = responses.message().await?.context("SendStream ended")?.results;
                    results.iter().try_for_each(check)?;
                    count.send_modify(|count| *count += results.len());
                }
            });
        }
        Ok(Self { streams, flow, names, progress, sent: 0, answered, _readers: readers })
    }

    /// Sends, and waits until no more than `window` are unanswered.
    pub async fn publish_within(
        &mut self,
        window: usize,
        messages: Vec<(Recipient, Bytes)>,
    ) -> Result<()> {
        self.publish(messages).await?;
        let answered =
            timeout(PATIENCE, self.answered.wait_for(|answered| self.sent - answered <= window))
                .await
                .map(|answered| answered.map(drop));
        self.progress.reaches(0).await?;
        Ok(answered??)
    }
}

#[async_trait]
impl Publisher for Sends {
    async fn publish(&mut self, messages: Vec<(Recipient, Bytes)>) -> Result<()> {
        let mut requests = vec![SendStreamRequest::default(); self.streams.len()];
        self.sent += messages.len();
        for (recipient, body) in messages {
            let (turn, targets) = match recipient {
                Recipient::One(index) => (index, vec![self.names[index].clone()]),
                Recipient::All if self.flow == Flow::Listed => (0, self.names.to_vec()),
                Recipient::All => (0, vec!["device://*".to_owned()]),
            };
            let ttl =
                Duration::from_secs(600).try_into().ok().filter(|_| self.flow == Flow::Stored);
            requests[turn % self.streams.len()]
                .sends
                .push(SendRequest { ttl, ..request(targets, body) });
        }
        for (stream, request) in
            self.streams.iter().zip(requests).filter(|(_, request)| !request.sends.is_empty())
        {
            stream.send(request).await?;
        }
        Ok(())
    }
}

/// A unary `Send` for each message.
pub(super) struct Calls {
    relay: Relay,
    names: Arc<[String]>,
    calls: JoinSet<Result<()>>,
}

impl Calls {
    pub(super) fn new(backend: &Backend, audience: &Audience) -> Self {
        Self { relay: backend.relay(), names: audience.names.clone(), calls: JoinSet::new() }
    }
}

#[async_trait]
impl Publisher for Calls {
    async fn publish(&mut self, messages: Vec<(Recipient, Bytes)>) -> Result<()> {
        while let Some(ended) = self.calls.try_join_next() {
            ended??;
        }
        for (recipient, body) in messages {
            let Recipient::One(index) = recipient else { bail!("each call is for one client") };
            let (mut relay, request) =
                (self.relay.clone(), request(vec![self.names[index].clone()], body));
            self.calls.spawn(async move { check(relay.send(request).await?.get_ref()) });
        }
        Ok(())
    }
}

/// Makes the service exist. The future then counts its messages, or else replies to them, and accepts them.
pub(super) async fn consume(
    backend: &Backend,
    replies: Option<Sends>,
    progress: Arc<Progress>,
) -> Result<impl Future<Output = Result<Infallible>> + use<>> {
    let (requests, stream) = mpsc::channel(1024);
    let subscribe = Subscribe { service: SERVICE.into(), prefetch: 1000 };
    requests
        .send(ConsumeRequest { kind: Some(consume_request::Kind::Subscribe(subscribe)) })
        .await?;
    let mut responses = backend.relay().consume(ReceiverStream::new(stream)).await?.into_inner();
    Ok(async move {
        loop {
            let (mut settle, mut sends) =
                (Settle { verdict: Verdict::Accept.into(), ..Settle::default() }, Vec::new());
            for event in responses.message().await?.context("Consume ended")?.events {
                let Some(event::Kind::Message(message)) = event.kind else {
                    bail!("expected a message")
                };
                settle.event_ids.push(event.id);
                if replies.is_none() {
                    progress.arrive(None, &message.body)?;
                    continue;
                }
                let reply = Message {
                    service: SERVICE.into(),
                    in_reply_to: message.id,
                    body: message.body,
                    ..Message::default()
                };
                sends.push(SendRequest {
                    targets: vec![event.client],
                    message: Some(reply),
                    ..SendRequest::default()
                });
            }
            if let Some(replies) = &replies {
                replies.streams[0].send(SendStreamRequest { sends }).await?;
            }
            requests
                .send(ConsumeRequest { kind: Some(consume_request::Kind::Settle(settle)) })
                .await?;
        }
    })
}

fn request(targets: Vec<String>, body: Bytes) -> SendRequest {
    SendRequest {
        targets,
        message: Some(Message { service: SERVICE.into(), body, ..Message::default() }),
        ..SendRequest::default()
    }
}

fn check(response: &SendResponse) -> Result<()> {
    let failed = response
        .deliveries
        .iter()
        .find(|delivery| ![Outcome::Sent, Outcome::Stored].contains(&delivery.outcome()));
    ensure!(failed.is_none(), "a send failed: {failed:?}");
    Ok(())
}
