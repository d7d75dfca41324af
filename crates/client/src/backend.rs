//! The client for backends.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::metadata::AsciiMetadataValue;
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::{Channel, ClientTlsConfig, Endpoint};
use tonic::{Request, Status, Streaming};

use crate::api::relay_client::RelayClient;
use crate::api::{
    self, ConsumeRequest, ConsumeResponse, Event, Message, SendRequest, SendResponse, Verdict,
    consume_request,
};

/// The generated client, with the API key added to every call.
pub type Relay = RelayClient<InterceptedService<Channel, Bearer>>;

/// A connection to a router. It is cheap to clone, and reconnects by itself.
#[derive(Clone)]
pub struct Backend {
    relay: Relay,
}

impl Backend {
    /// `address` is `HOST:PORT` or a URL. Nothing is dialled until the first call.
    pub fn new(address: &str, api_key: Option<&str>) -> Result<Self, ConnectError> {
        Self::at(endpoint("http", address)?, api_key)
    }

    /// The same, over TLS.
    pub fn with_tls(
        address: &str,
        api_key: Option<&str>,
        tls: ClientTlsConfig,
    ) -> Result<Self, ConnectError> {
        Self::at(endpoint("https", address)?.tls_config(tls).map_err(ConnectError::Tls)?, api_key)
    }

    fn at(endpoint: Endpoint, api_key: Option<&str>) -> Result<Self, ConnectError> {
        let endpoint = endpoint
            .connect_timeout(PATIENCE)
            .http2_keep_alive_interval(PATIENCE)
            .keep_alive_timeout(PATIENCE)
            .keep_alive_while_idle(true);
        let bearer = api_key
            .map(|key| format!("Bearer {key}").parse())
            .transpose()
            .map_err(|_| ConnectError::Key)?;
        let relay = RelayClient::with_interceptor(endpoint.connect_lazy(), Bearer(bearer));
        Ok(Self { relay: relay.max_decoding_message_size(RESPONSE_BYTES) })
    }

    /// The whole API.
    pub fn relay(&self) -> Relay {
        self.relay.clone()
    }

    /// Sends a body from `service` to one target.
    pub async fn send(
        &self,
        target: &str,
        service: &str,
        body: impl Into<Bytes>,
    ) -> Result<SendResponse, Status> {
        self.send_message(
            target,
            Message { service: service.to_owned(), body: body.into(), ..Message::default() },
        )
        .await
    }

    /// Answers a client's message.
    pub async fn reply(
        &self,
        event: &Event,
        body: impl Into<Bytes>,
    ) -> Result<SendResponse, Status> {
        let Some(api::event::Kind::Message(asked)) = &event.kind else {
            return Err(Status::invalid_argument("only a message can be replied to"));
        };
        let reply = Message {
            service: asked.service.clone(),
            in_reply_to: asked.id.clone(),
            body: body.into(),
            ..Message::default()
        };
        self.send_message(&event.client, reply).await
    }

    /// Joins the consumers of a service, which exists from then on. A `prefetch` of 0 takes the default.
    pub async fn consume(&self, service: &str, prefetch: u32) -> Result<Consumer, Status> {
        let (requests, stream) = mpsc::channel(SETTLES_QUEUED);
        let subscribe = consume_request::Kind::Subscribe(api::Subscribe {
            service: service.to_owned(),
            prefetch,
        });
        requests
            .try_send(ConsumeRequest { kind: Some(subscribe) })
            .expect("a new channel has room");
        let responses = self.relay().consume(ReceiverStream::new(stream)).await?.into_inner();
        Ok(Consumer { requests, responses, received: VecDeque::new() })
    }

    async fn send_message(&self, target: &str, message: Message) -> Result<SendResponse, Status> {
        let request = SendRequest {
            targets: vec![target.to_owned()],
            message: Some(message),
            ..SendRequest::default()
        };
        Ok(self.relay().send(request).await?.into_inner())
    }
}

/// One `Consume` call. What is unsettled when it ends goes to another consumer.
pub struct Consumer {
    requests: mpsc::Sender<ConsumeRequest>,
    responses: Streaming<ConsumeResponse>,
    received: VecDeque<Event>,
}

impl Consumer {
    /// Cancel-safe. After an error, consume again.
    pub async fn next(&mut self) -> Result<Event, Status> {
        loop {
            if let Some(event) = self.received.pop_front() {
                return Ok(event);
            }
            self.received = self.responses.message().await?.ok_or_else(ended)?.events.into();
        }
    }

    pub async fn settle(
        &self,
        event: &Event,
        verdict: Verdict,
        reason: &str,
    ) -> Result<(), Status> {
        let settle = api::Settle {
            event_ids: vec![event.id.clone()],
            verdict: verdict.into(),
            reason: reason.to_owned(),
        };
        self.requests
            .send(ConsumeRequest { kind: Some(consume_request::Kind::Settle(settle)) })
            .await
            .map_err(|_| ended())
    }

    pub async fn accept(&self, event: &Event) -> Result<(), Status> {
        self.settle(event, Verdict::Accept, "").await
    }

    /// Ends the call once the router has every verdict. Merely dropping it may lose the last few.
    pub async fn close(self) -> Result<(), Status> {
        let Self { requests, mut responses, .. } = self;
        drop(requests);
        while responses.message().await?.is_some() {}
        Ok(())
    }
}

#[derive(Clone)]
pub struct Bearer(Option<AsciiMetadataValue>);

impl Interceptor for Bearer {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        if let Some(value) = &self.0 {
            request.metadata_mut().insert("authorization", value.clone());
        }
        Ok(request)
    }
}

#[derive(Debug, thiserror::Error)]
pub enum ConnectError {
    #[error("a router's address is HOST:PORT or a URL")]
    Address,
    #[error("an API key is printable ASCII")]
    Key,
    #[error("the TLS settings cannot be used")]
    Tls(#[source] tonic::transport::Error),
}

fn endpoint(scheme: &str, address: &str) -> Result<Endpoint, ConnectError> {
    let url =
        if address.contains("://") { address.to_owned() } else { format!("{scheme}://{address}") };
    Endpoint::from_shared(url).map_err(|_| ConnectError::Address)
}

fn ended() -> Status {
    Status::unavailable("the call has ended")
}

const PATIENCE: Duration = Duration::from_secs(10);
const RESPONSE_BYTES: usize = 96 * 1024 * 1024;
const SETTLES_QUEUED: usize = 1024;
