//! Matching an agent's messages to the calls that it has been sent.

use std::collections::VecDeque;
use std::time::Instant;

use serde::Deserialize;
use trunkline_model::{Message, ServiceName};

use super::Dialect;
use super::outgoing::wire_id;
use crate::json::object;

#[derive(Default)]
pub(super) struct Calls(VecDeque<Pending>);

struct Pending {
    number: u64,
    until: Instant,
    service: String,
    /// As the agent saw it.
    id: String,
    transaction: Option<String>,
}

impl Calls {
    pub(super) fn begin(
        &mut self,
        number: u64,
        until: Instant,
        request: &Message,
        dialect: Dialect,
        now: Instant,
    ) {
        while self.0.pop_front_if(|oldest| oldest.until <= now).is_some() {}
        if self.0.len() == MAX_PENDING {
            self.0.pop_front();
        }
        let id = wire_id(&request.id, dialect).into_owned();
        self.0.push_back(Pending {
            number,
            until,
            service: request.service.clone(),
            id,
            transaction: transaction(request),
        });
    }

    /// The call that a message to a service answers. pxp-agent's replies name no request, but they
    /// repeat its `transaction_id`.
    pub(super) fn take_answered(
        &mut self,
        service: &ServiceName,
        reply: &Message,
        now: Instant,
    ) -> Option<u64> {
        let is_open = |call: &Pending| {
            call.until > now && call.service.eq_ignore_ascii_case(service.as_str())
        };
        let by_id = || self.0.iter().position(|call| is_open(call) && call.id == reply.in_reply_to);
        let by_transaction = || {
            let is_awaited = self.0.iter().any(|call| is_open(call) && call.transaction.is_some());
            let transaction = is_awaited.then(|| transaction(reply))??;
            self.0
                .iter()
                .position(|call| is_open(call) && call.transaction.as_ref() == Some(&transaction))
        };
        let index = by_id().or_else(by_transaction)?;
        self.0.remove(index).map(|call| call.number)
    }
}

fn transaction(message: &Message) -> Option<String> {
    #[derive(Deserialize)]
    struct Data {
        transaction_id: String,
    }
    object::<Data>(&message.body)
        .ok()
        .map(|data| data.transaction_id)
        .filter(|id| id.len() <= TRANSACTION_BYTES)
}

const MAX_PENDING: usize = 4096;
const TRANSACTION_BYTES: usize = 256;
