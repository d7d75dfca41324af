//! Runs the machine on one socket after another.

use std::convert::Infallible;
use std::time::Instant;

use futures_util::{SinkExt, StreamExt};
use tokio::sync::mpsc;
use tokio::time::{sleep, sleep_until, timeout};
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::http::Uri;
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;
use tokio_tungstenite::{Connector, connect_async_tls_with_config};

use super::identity::Identity;
use super::machine::{Command, Ending, Machine};
use super::{DeviceError, Incoming};

type Events = mpsc::Sender<Result<Incoming, DeviceError>>;

pub(super) fn is_websocket(url: &Uri) -> bool {
    matches!(url.scheme_str(), Some("ws" | "wss"))
}

pub(super) async fn keep_up(
    home: Uri,
    machine: Machine,
    commands: mpsc::Receiver<Command>,
    events: Events,
) {
    // It fails only if the application has chosen its own.
    let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
    let (mut driver, mut url) =
        (Driver { saved: machine.identity.clone(), machine, commands, events }, home.to_string());
    let error = loop {
        let Err(ending) = driver.converse(&std::mem::replace(&mut url, home.to_string())).await;
        let reason = match ending {
            Ending::Final(error) => break error,
            Ending::Retry(reason) => reason,
            Ending::Redirect(host) => {
                let path = home.path_and_query().map_or("", |path| path.as_str());
                url = format!("{}://{host}{path}", home.scheme_str().unwrap_or("ws"));
                format!("redirected to {host}")
            }
        };
        let pause = driver.machine.handle_disconnected(reason);
        if let Err(error) = driver.report().await {
            break error;
        }
        sleep(pause).await;
    };
    let _ = driver.events.send(Err(error)).await;
}

struct Driver {
    machine: Machine,
    saved: Identity,
    commands: mpsc::Receiver<Command>,
    events: Events,
}

impl Driver {
    async fn converse(&mut self, url: &str) -> Result<Infallible, Ending> {
        let (options, config) = (
            &self.machine.options,
            WebSocketConfig::default()
                .read_buffer_size(4096)
                .max_frame_size(None)
                .max_message_size(None),
        );
        let (interval, tls) = (options.ping_interval, options.tls.clone().map(Connector::Rustls));
        let connected =
            timeout(interval, connect_async_tls_with_config(url, Some(config), true, tls)).await;
        let (mut socket, _) = connected.map_err(retry)?.map_err(retry)?;
        self.machine.handle_connected(Instant::now());
        loop {
            self.report().await.map_err(Ending::Final)?;
            for frame in std::mem::take(&mut self.machine.frames) {
                let message = String::from_utf8(frame)
                    .map_or_else(|bytes| Message::binary(bytes.into_bytes()), Message::text);
                timeout(interval, socket.send(message)).await.map_err(retry)?.map_err(retry)?;
            }
            let deadline = self.machine.deadline().unwrap_or_else(Instant::now);
            tokio::select! {
                message = socket.next() => match message.ok_or_else(|| retry("the server hung up"))?.map_err(retry)? {
                    Message::Close(Some(close)) => return Err(self.machine.handle_close(close.code.into(), close.reason.to_string())),
                    Message::Text(text) => self.machine.handle_frame(&text.into(), Instant::now())?,
                    Message::Binary(bytes) => self.machine.handle_frame(&bytes, Instant::now())?,
                    _ => {}
                },
                command = self.commands.recv() => match command {
                                Some(command) => self.machine.handle_command(command),
                                None => break,
                            },
                () = sleep_until(deadline.into()) => self.machine.handle_timeout(Instant::now())?,
            }
        }
        // The pings that follow what has been received are answered on the way to this one's pong.
        socket.send(Message::Ping(Default::default())).await.map_err(retry)?;
        while socket
            .next()
            .await
            .is_some_and(|message| message.is_ok_and(|message| message.is_ping()))
        {}
        let _ = socket.close(None).await;
        Err(Ending::Final(DeviceError::Stopped))
    }

    /// New credentials are saved before anyone is told of them.
    async fn report(&mut self) -> Result<(), DeviceError> {
        if let Some(path) =
            self.machine.options.store.as_ref().filter(|_| self.saved != self.machine.identity)
        {
            self.saved.clone_from(&self.machine.identity);
            self.saved.save(path)?;
        }
        for event in std::mem::take(&mut self.machine.events) {
            self.events.send(Ok(event)).await.map_err(|_| DeviceError::Stopped)?;
        }
        Ok(())
    }
}

fn retry(why: impl ToString) -> Ending {
    Ending::Retry(why.to_string())
}
