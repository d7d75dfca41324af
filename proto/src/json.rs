//! The API's types as JSON, for HTTP and the command line alike. Empty text is left out.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use crate::v1::{self, event::Kind};

pub trait ToJson {
    fn to_json(&self) -> Value;
}

impl<T: ToJson> ToJson for Vec<T> {
    fn to_json(&self) -> Value {
        self.iter().map(T::to_json).collect()
    }
}

impl<T: ToJson> ToJson for Option<T> {
    fn to_json(&self) -> Value {
        self.as_ref().map_or(Value::Null, T::to_json)
    }
}

impl ToJson for prost_types::Timestamp {
    fn to_json(&self) -> Value {
        self.to_string().into()
    }
}

impl ToJson for v1::Outcome {
    fn to_json(&self) -> Value {
        trunkline_model::Outcome::from(*self).name().into()
    }
}

/// The body is `text` if it is UTF-8, and otherwise `body`, in Base64.
impl ToJson for v1::Message {
    fn to_json(&self) -> Value {
        let Self { id, service, r#type, body, in_reply_to, error, headers } = self;
        let headers = Some(headers).filter(|headers| !headers.is_empty());
        let mut message = lean(
            json!({ "id": id, "service": service, "type": r#type, "in_reply_to": in_reply_to, "error": error, "headers": headers }),
        );
        match str::from_utf8(body) {
            Ok(text) => message["text"] = text.into(),
            Err(_) => message["body"] = BASE64_STANDARD.encode(body).into(),
        }
        message
    }
}

impl ToJson for v1::Event {
    fn to_json(&self) -> Value {
        let mut event = json!({ "id": self.id, "client": self.client, "attempt": self.attempt, "expects_reply": self.expects_reply });
        match &self.kind {
            Some(Kind::Message(message)) => event["message"] = message.to_json(),
            Some(Kind::DeviceChange(change)) => {
                event["device_change"] = json!({ "old_address": change.old_address })
            }
            Some(Kind::Receipt(receipt)) => {
                event["receipt"] = json!({ "message_id": receipt.message_id, "outcome": receipt.outcome().to_json() })
            }
            None => {}
        }
        event
    }
}

impl ToJson for v1::Delivery {
    fn to_json(&self) -> Value {
        lean(
            json!({ "address": self.address, "outcome": self.outcome().to_json(), "reason": self.reason, "count": self.count }),
        )
    }
}

/// Has each field under its own name: those before the semicolon as they are, and the rest by [`ToJson`].
macro_rules! by_fields {
    ($($name:ident: $($plain:ident)*; $($nested:ident)*;)+) => {
        $(impl ToJson for v1::$name {
            fn to_json(&self) -> Value {
                lean(json!({
                    $(stringify!($plain): self.$plain,)*
                    $(stringify!($nested): self.$nested.to_json(),)*
                }))
            }
        })+
    };
}

by_fields! {
    SendResponse: message_id; deliveries;
    CallResponse: ; reply;
    Presence: address node connection_id ip app_name app_version; connected_at active_at;
    PresenceChange: online; client;
    ListPresenceResponse: next_page_token; clients;
    DisconnectResponse: disconnected; ;
    Account: address has_password has_key inbox_size; ;
    Node: id linked connections max_connections held_bytes; ;
    Letter: sender; message stored_at;
    ReadMailboxResponse: ; letters;
    Spool: service events bytes dead_letters fullness; ;
    DeadLetter: reason; event;
}

fn lean(mut value: Value) -> Value {
    if let Some(fields) = value.as_object_mut() {
        fields.retain(|_, field| !field.is_null() && *field != "");
    }
    value
}
