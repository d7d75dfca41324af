//! The end of a connection.

use std::future::poll_fn;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::time::timeout;
use tokio_tungstenite::tungstenite::Message as WsMessage;
use trunkline_protocols::{Close, CloseCause, Output, Session};
use trunkline_runtime::Stream;

use super::duties::{Duties, remove_confirmed};
use super::{Driver, Phase, received};
use crate::adapters::Adapter;
use crate::client::Client;
use crate::transport::{Ending, Transport};

/// A close that the node has decided on. If it is draining, the close waits for work in flight: first
/// for the replies to calls, and then, reading no more, for the fate of what the client has sent.
pub(super) struct Parting {
    close: Close,
    pub(super) calls_until: Option<Instant>,
}

impl Parting {
    pub(super) fn new(close: Close, now: Instant) -> Self {
        Self { close, calls_until: Some(now + CALL_TIME) }
    }
}

impl<A: Adapter, W: Transport<Socket = Stream>> Driver<A, W> {
    pub(super) fn part_if_due(&mut self, now: Instant) -> Result<(), Ending> {
        let Some(Duties { parting: Some(parting), awaited, .. }) = self.duties.as_deref_mut()
        else {
            return Ok(());
        };
        parting.calls_until.take_if(|until| *until <= now || !awaited.has_calls(now));
        let may_wait = parting.close.cause == CloseCause::Restarting;
        if may_wait
            && (parting.calls_until.is_some() || self.posted_bytes > 0 || !self.work.is_empty())
        {
            return Ok(());
        }
        Err(Ending::ServerClosed(parting.close.clone()))
    }

    pub(super) async fn finish(&mut self, ending: Ending) {
        let node = self.adapter.node().clone();
        let reason = match &ending {
            Ending::ClientClosed(_) => "client_closed",
            Ending::Lost => "lost",
            Ending::ServerClosed(close) => close.cause.name(),
        };
        node.metrics.closes.get_or_create(&[("reason", reason)]).inc();

        // Presence ends now, not when the client has got round to answering the close.
        let client = self.phase.client().cloned();
        self.work.clear();
        if client.is_some() {
            self.phase = Phase::LoggedOut;
        }
        self.end_session(&ending, client.as_ref());
        // The connection is over however this goes.
        let _ = timeout(CLOSE_TIME, self.close(&ending, client.as_ref())).await;

        let Some(client) = client else { return };
        let confirmed =
            self.duties.take().map(|duties| duties.mail.into_confirmed()).unwrap_or_default();
        if !confirmed.is_empty() {
            node.chores.spawn(remove_confirmed(
                node.clone(),
                client.presence.address.clone(),
                confirmed,
            ));
        }
        node.metrics.open_clients.dec();
    }

    fn end_session(&mut self, ending: &Ending, client: Option<&Arc<Client>>) {
        let (now, mut out) = (Instant::now(), Vec::new());
        self.session.handle_end(ending.as_end(), now, &mut out);
        for output in out {
            match (output, client) {
                (Output::Frame(frame), _) => drop(self.wire.queue_frame(frame)),
                (Output::Request(request), _) => {
                    let (adapter, client) = (self.adapter.clone(), client.cloned());
                    self.adapter
                        .node()
                        .chores
                        .spawn(async move { drop(adapter.serve(request, client).await) });
                }
                (
                    output @ (Output::Post(_) | Output::Forward(_) | Output::Reply { .. }),
                    Some(client),
                ) => self.act_for(client, output, now),
                _ => {}
            }
        }
    }

    async fn close(&mut self, ending: &Ending, client: Option<&Arc<Client>>) -> Result<(), Ending> {
        match ending {
            Ending::Lost => return Ok(()),
            Ending::ClientClosed(_) => self.wire.say_goodbye(None).await?,
            Ending::ServerClosed(close) => {
                // What went out ahead of the close can still be confirmed.
                let _ = self.ask_for_confirmation();
                self.wire.say_goodbye(Some(A::close_frame(close))).await?;
                if let (Some(client), CloseCause::Restarting | CloseCause::Superseded) =
                    (client, close.cause)
                {
                    self.hear_out(client).await;
                }
            }
        }
        self.wire.linger().await;
        Ok(())
    }

    /// The close is no fault of the client's, so what it sent before it saw the close still counts.
    async fn hear_out(&mut self, client: &Arc<Client>) {
        while let Ok(message) = poll_fn(|cx| self.wire.poll_message(cx)).await {
            if let WsMessage::Pong(payload) = &message {
                self.handle_pong(payload);
            }
            let (now, mut out) = (Instant::now(), Vec::new());
            if let Some(frame) = received(&message) {
                self.session.handle_last_words(frame, now, &mut out);
            }
            for output in out.into_iter().filter(|output| {
                matches!(
                    output,
                    Output::Post(_)
                        | Output::Forward(_)
                        | Output::Reply { .. }
                        | Output::Confirm(_)
                )
            }) {
                self.act_for(client, output, now);
            }
            if self.posted_bytes > LAST_WORDS_BYTES {
                return;
            }
            // A client that goes on and on must not keep the deadline from being noticed.
            tokio::task::consume_budget().await;
        }
    }
}

const CLOSE_TIME: Duration = Duration::from_secs(2);
const CALL_TIME: Duration = Duration::from_secs(5);
const LAST_WORDS_BYTES: usize = 16 * 1024 * 1024;
