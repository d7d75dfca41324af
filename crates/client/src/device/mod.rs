//! A client of the Channel protocol, version 2, that stays connected.

mod connection;
mod identity;
mod machine;
#[cfg(test)]
mod tests;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;
use tokio::time::timeout;
use trunkline_model::{ServiceName, TopicName};

use self::identity::Identity;
use self::machine::{Command, Machine};

/// Dropping it cuts the connection.
pub struct Device {
    address: String,
    commands: mpsc::Sender<Command>,
    incoming: mpsc::Receiver<Result<Incoming, DeviceError>>,
    patience: Duration,
    connection: JoinSet<()>,
}

#[derive(Clone, Debug)]
pub struct DeviceOptions {
    /// The file that keeps its credentials. Without one, it is a new device each time.
    pub store: Option<PathBuf>,
    /// Those to tell if its id changes, besides any that it has written to.
    pub services: Vec<String>,
    /// For `wss://`, in place of the system's authorities.
    pub tls: Option<Arc<rustls::ClientConfig>>,
    pub ping_interval: Duration,
    /// About the first pause before anything is tried again.
    pub retry_pause: Duration,
    /// How long the first login, and each message, is tried for.
    pub patience: Duration,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Incoming {
    /// Repeats have been dropped.
    Message {
        service: String,
        id: String,
        body: Bytes,
    },
    /// A backend is waiting for [`Device::reply`].
    Call {
        service: String,
        call: CallId,
        body: Bytes,
    },
    Publication {
        topic: String,
        service: String,
        body: Bytes,
    },
    Subscribed {
        topic: String,
    },
    /// Some of the topic's messages before the next will never come.
    Missed {
        topic: String,
    },
    /// No rule allows the subscription, or there are too many. It is over.
    Refused {
        topic: String,
    },
    /// It is connecting again.
    Disconnected {
        reason: String,
    },
    /// The address is a new one if the old credentials were outdated or invalid.
    Reconnected {
        address: String,
    },
    /// A service's verdict on a new id.
    IdChanged {
        service: String,
        accepted: bool,
    },
}

/// A call's number, and which of the device's connections it came on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CallId(u64, u64);

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DeviceError {
    #[error("expected a URL such as ws://HOST:PORT/channel")]
    Url,
    #[error("{0}")]
    Name(String),
    #[error("the file of credentials cannot be used: {0}")]
    Store(String),
    #[error("cannot connect: {0}")]
    Unreachable(String),
    #[error("the service did not acknowledge it in time")]
    Unacknowledged,
    #[error("the server closed the connection with code {code}: {reason}")]
    Closed { code: u16, reason: String },
    #[error("the device has stopped")]
    Stopped,
}

impl Default for DeviceOptions {
    fn default() -> Self {
        Self {
            store: None,
            services: Vec::new(),
            tls: None,
            ping_interval: Duration::from_secs(30),
            retry_pause: Duration::from_millis(500),
            patience: Duration::from_secs(60),
        }
    }
}

impl Device {
    /// Returns once it has logged in, at a URL such as `ws://127.0.0.1:8080/channel`.
    pub async fn connect(url: &str, options: DeviceOptions) -> Result<Self, DeviceError> {
        let url = url.parse().ok().filter(connection::is_websocket).ok_or(DeviceError::Url)?;
        options
            .services
            .iter()
            .try_for_each(|service| ServiceName::check(service).map_err(bad_name))?;
        let identity =
            options.store.as_deref().map(Identity::load).transpose()?.unwrap_or_default();
        let ((commands, orders), (events, incoming), mut connection) =
            (mpsc::channel(QUEUED), mpsc::channel(QUEUED), JoinSet::new());
        let patience = options.patience;
        connection.spawn(connection::keep_up(url, Machine::new(identity, options), orders, events));
        let (mut device, mut why) = (
            Self { address: String::new(), commands, incoming, patience, connection },
            "no answer".to_owned(),
        );
        let logged_in = async {
            while let Incoming::Disconnected { reason } = device.receive().await? {
                why = reason;
            }
            Ok(())
        };
        timeout(patience, logged_in)
            .await
            .map_err(|_| DeviceError::Unreachable(why))?
            .map(|()| device)
    }

    /// The target at which backends reach it.
    pub fn address(&self) -> &str {
        &self.address
    }

    /// Cancel-safe. An error is final. While a thousand things wait here, the device reads no more.
    pub async fn receive(&mut self) -> Result<Incoming, DeviceError> {
        let incoming = self.incoming.recv().await.ok_or(DeviceError::Stopped)??;
        if let Incoming::Reconnected { address } = &incoming {
            self.address.clone_from(address);
        }
        Ok(incoming)
    }

    /// Returns once the message is in the service's spool. It is sent again, with the same id, after a
    /// refusal or a reconnect, so the service may get it twice.
    pub fn send(
        &self,
        service: &str,
        body: impl Into<Bytes>,
    ) -> impl Future<Output = Result<(), DeviceError>> + Send + 'static {
        let (commands, patience, (done, result)) =
            (self.commands.clone(), self.patience, oneshot::channel());
        let command = ServiceName::check(service).map_err(bad_name).map(|()| Command::Send {
            service: service.to_ascii_lowercase(),
            body: body.into(),
            done,
        });
        async move {
            let sent = async {
                commands.send(command?).await.map_err(|_| DeviceError::Stopped)?;
                result.await.map_err(|_| DeviceError::Stopped)?
            };
            timeout(patience, sent).await.map_err(|_| DeviceError::Unacknowledged)?
        }
    }

    /// The error is the reason that the call fails with.
    pub async fn reply(
        &self,
        call: CallId,
        reply: Result<Bytes, String>,
    ) -> Result<(), DeviceError> {
        self.order(Command::Reply(call, reply)).await
    }

    /// The subscription outlasts reconnects, and resumes after the last message seen.
    pub async fn subscribe(&self, topic: &str) -> Result<(), DeviceError> {
        TopicName::new(topic).map_err(bad_name)?;
        self.order(Command::Subscribe(topic.to_owned())).await
    }

    pub async fn unsubscribe(&self, topic: &str) -> Result<(), DeviceError> {
        self.order(Command::Unsubscribe(topic.to_owned())).await
    }

    /// Leaves in good order, having written its replies and confirmed what has come.
    pub async fn close(self) {
        let Self { commands, incoming: _incoming, mut connection, .. } = self;
        drop(commands);
        let _ = timeout(CLOSE_TIME, connection.join_next()).await;
    }

    async fn order(&self, command: Command) -> Result<(), DeviceError> {
        self.commands.send(command).await.map_err(|_| DeviceError::Stopped)
    }
}

fn bad_name(error: impl ToString) -> DeviceError {
    DeviceError::Name(error.to_string())
}

const QUEUED: usize = 1024;

const CLOSE_TIME: Duration = Duration::from_secs(2);
