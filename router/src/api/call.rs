//! `Call`: a request to one client, and its reply.

use std::sync::{Arc, OnceLock};
use std::time::Instant;

use tonic::Status;
use trunkline_model::{Fate, Message, Outcome, Scheme, Target};
use trunkline_proto::v1::{CallRequest, CallResponse};

use super::{Caller, deadline, invalid, message};
use crate::Router;
use crate::dispatch::{Action, Tally, Terms};

pub(super) async fn call(
    router: &Arc<Router>,
    request: CallRequest,
    caller: &Caller,
) -> Result<CallResponse, Status> {
    let limits = &router.config.limits.get();
    let Target::Client(address) =
        request.target.parse().map_err(|error| invalid("target", error))?
    else {
        return Err(invalid("target", "a call goes to one client"));
    };
    message::check(request.message.as_ref(), caller)?;
    let mut message = message::with_id(request.message);
    if let Some(fate) = message::oversize(&message, limits) {
        return Err(invalid("message", fate.reason));
    }
    let admission =
        router.admit(message.weight()).ok_or_else(|| Status::unavailable(message::OVERLOADED))?;

    let _span = message::trace("call", &mut message, caller);
    let asked = Message {
        service: message.service.clone(),
        in_reply_to: message.id.clone(),
        ..Message::default()
    };
    let (tally, wait_until) =
        (Tally::new(Some(admission)), deadline::for_client(caller.deadline, limits));
    let result = match address.scheme() {
        Scheme::Mats => router.call_session(address, message, wait_until, &tally).await,
        _ => call_connection(router, request.target, message, wait_until, &tally).await,
    };
    let Fate { outcome, reason } = match result {
        Ok(reply) => {
            let reply = Message { service: asked.service, in_reply_to: asked.in_reply_to, ..reply };
            return Ok(CallResponse { reply: Some(reply.into()) });
        }
        Err(fate) => fate,
    };
    Err(match outcome {
        Outcome::Offline => Status::not_found("the client is offline"),
        Outcome::Rejected => Status::failed_precondition(reason),
        Outcome::Unavailable => Status::unavailable(reason),
        _ if Instant::now() >= wait_until => {
            Status::deadline_exceeded("the client did not reply in time")
        }
        _ => Status::unknown(reason),
    })
}

async fn call_connection(
    router: &Arc<Router>,
    target: String,
    message: Message,
    wait_until: Instant,
    tally: &Arc<Tally>,
) -> Result<Message, Fate> {
    let reply = Arc::new(OnceLock::new());
    let terms = Terms { confirm: true, wait_until: Some(wait_until), ..Terms::default() };
    router.dispatch_now(Action::Call { message, reply: reply.clone() }, terms, vec![target], tally);
    tally.settled_by(Some(wait_until)).await;
    reply.get().cloned().ok_or_else(|| tally.take_first())
}
