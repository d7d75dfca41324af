//! From a socket on LIME's own port to a running driver: negotiation, and the TLS upgrade that it may agree on.

use std::future::poll_fn;

use std::sync::Arc;

use bytes::Bytes;
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout_at};
use trunkline_protocols::Frame;
use trunkline_protocols::lime::{Agreement, Code, Negotiation, Step};
use trunkline_runtime::{Accepted, Listener, Stream};

use crate::adapters::{Adapter, JsonStream, Lime};
use crate::driver::Driver;
use crate::transport::{Ending, Transport};

pub(super) async fn accept(lime: Arc<Lime>, mut listener: Listener) {
    loop {
        let (accepted, adapter) = (listener.accept().await, lime.clone());
        let deadline = Instant::now() + lime.node().config.limits.get().login_time;
        lime.node().sockets.spawn(start(adapter, accepted, deadline));
    }
}

/// The driver gets a task of its own, so that nothing of the handshake's size outlives it.
async fn start(lime: Arc<Lime>, accepted: Accepted, deadline: Instant) -> Option<()> {
    let (node, limit) = (lime.node(), lime.config.limits.get().login_frame_bytes);
    let tls = node.config.client_tls.as_ref();
    let mut negotiation = Negotiation::new(&lime.config, tls.is_some(), node.config.lime.needs_tls);
    let socket = timeout_at(deadline, accepted.identify()).await.ok()??;
    let pass = match node
        .issue_pass(socket.ip)
        .and_then(|pass| node.admit_attempt(pass.ip).map(|()| pass))
    {
        Ok(pass) => Arc::new(pass),
        Err(refusal) => {
            socket.turn_away(
                negotiation.fail(Code::Registration.because(refusal.to_string())).as_bytes(),
            );
            return None;
        }
    };
    let Stream::Plain(socket) = socket.secure().await? else { return None };
    let mut wire = JsonStream::new(socket, Bytes::new(), false, limit);
    let too_slow = |negotiation: &Negotiation| {
        Err(Some(negotiation.fail(Code::Timeout.because("not negotiated within login-time"))))
    };
    let agreement = match timeout_at(deadline, negotiate(&mut wire, &mut negotiation))
        .await
        .unwrap_or_else(|_| too_slow(&negotiation))
    {
        Ok(agreement) => agreement,
        Err(failure) => {
            wire.queue_frame(Frame::Text(failure?)).ok()?;
            let part = async {
                let _ = wire.say_goodbye(None).await;
                wire.linger().await;
            };
            return timeout_at(Instant::now() + PARTING_TIME, part).await.ok();
        }
    };

    let upgrade = async {
        let (mut socket, unread) = wire.into_parts();
        let unread = unread.slice_ref(unread.trim_ascii_start());
        if unread.is_empty() && (agreement.tls || agreement.gzip) {
            // With gzip alone the server speaks next, so only what has come already can be skipped.
            skip_white_space(&mut socket, agreement.tls).await?;
        }
        match tls.filter(|_| agreement.tls) {
            // What came in the clear must never pass for what was encrypted.
            Some(tls) if unread.is_empty() => Some((tls.accept(socket).await.ok()?, unread)),
            Some(_) => None,
            None => Some((Stream::Plain(socket), unread)),
        }
    };
    let (stream, unread) = timeout_at(deadline, upgrade).await.ok()??;
    let session = lime.session(&stream, pass.ip, Some(agreement.session_id));
    node.sockets.spawn(
        Driver::new(
            lime.clone(),
            session,
            JsonStream::new(stream, unread, agreement.gzip, limit),
            pass,
        )
        .run(),
    );
    Some(())
}

/// The error is the envelope that says why not, if the client is there to be told.
async fn negotiate(
    wire: &mut JsonStream<TcpStream>,
    negotiation: &mut Negotiation<'_>,
) -> Result<Agreement, Option<String>> {
    loop {
        let envelope =
            poll_fn(|cx| wire.poll_message(cx)).await.map_err(|ending| match ending {
                Ending::ServerClosed(close) => {
                    Some(negotiation.fail(Code::Invalid.because(close.reason)))
                }
                _ => None,
            })?;
        let (answer, agreement) = match negotiation.handle(envelope.to_text().unwrap_or_default()) {
            Step::Offer(offer) => (offer, None),
            Step::Confirm(confirmation, agreement) => (confirmation, Some(agreement)),
            Step::Fail(failure) => return Err(Some(failure)),
        };
        wire.queue_frame(Frame::Text(answer)).map_err(|_| None)?;
        poll_fn(|cx| wire.poll_flush(cx)).await.map_err(|_| None)?;
        if let Some(agreement) = agreement {
            return Ok(agreement);
        }
    }
}

/// The Go client follows its choice with a newline.
async fn skip_white_space(socket: &mut TcpStream, waits: bool) -> Option<()> {
    let mut next = [0];
    loop {
        let peeked = if waits {
            Some(socket.peek(&mut next).await)
        } else {
            futures_util::FutureExt::now_or_never(socket.peek(&mut next))
        };
        match peeked {
            Some(Ok(1)) if next[0].is_ascii_whitespace() => socket.read_u8().await.ok()?,
            _ => return Some(()),
        };
    }
}

const PARTING_TIME: std::time::Duration = std::time::Duration::from_secs(2);
