//! A resource's JSON. Fields that the server does not know are kept exactly as they came.

use std::collections::BTreeMap;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::{RawValue, to_raw_value};

use super::Location;
use crate::json::{object, to_json};
use crate::lime::envelope::Envelope;
use crate::lime::{Code, Reason};

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub(super) struct Document(BTreeMap<String, Box<RawValue>>);

impl Document {
    /// A command's resource, of the type with this name. Others will decode it, so known fields must
    /// have their known types.
    pub(super) fn of(envelope: &Envelope, name: &str) -> Result<Self, Reason> {
        let json = envelope
            .document()
            .ok_or_else(|| Code::NoDocument.because("the command needs a `resource`"))?;
        if !envelope
            .mime
            .iter()
            .flat_map(|given| given.split(';').next())
            .any(|given| given.trim().eq_ignore_ascii_case(&mime(name)))
        {
            return Err(Code::BadType.because(format!("the `type` must be {}", mime(name))));
        }
        check_size(json.get().len())?;
        let document: Self =
            object(json.get().as_bytes()).map_err(|why| Code::BadArgument.because(why))?;
        TEXTS.iter().try_for_each(|key| document.get::<String>(key).map(drop))?;
        FLAGS.iter().try_for_each(|key| document.get::<bool>(key).map(drop))?;
        document.get::<i32>("priority")?;
        document.get::<BTreeMap<String, Option<String>>>("extras")?;
        Ok(document)
    }

    pub(super) fn stored(json: &[u8]) -> Result<Self, Reason> {
        object(json).map_err(|_| Code::Command.because("the store holds an unreadable resource"))
    }

    pub(super) fn get<T: DeserializeOwned>(&self, key: &str) -> Result<Option<T>, Reason> {
        let value = self.0.get(key).map_or(Ok(None), |raw| serde_json::from_str(raw.get()));
        value.map_err(|_| Code::BadArgument.because(format!("`{key}` cannot have that value")))
    }

    pub(super) fn take<T: DeserializeOwned>(&mut self, key: &str) -> Result<Option<T>, Reason> {
        let value = self.get(key);
        self.0.remove(key);
        value
    }

    /// A flag's value, or its default.
    pub(super) fn is(&self, key: &str) -> bool {
        self.get(key).ok().flatten().unwrap_or(key.starts_with("share"))
    }

    pub(super) fn with(mut self, key: &str, value: impl Serialize) -> Self {
        self.0.extend(to_raw_value(&value).map(|value| (key.to_owned(), value)));
        self
    }

    /// As in RFC 7386: objects merge, and `null` removes.
    pub(super) fn merge(mut self, patch: Self) -> Self {
        let nested = |raw: &RawValue| object::<Self>(raw.get().as_bytes()).ok();
        for (key, value) in patch.0 {
            let before = self.0.remove(&key).and_then(|before| nested(&before));
            match nested(&value) {
                Some(patch) => self = self.with(&key, before.unwrap_or_default().merge(patch)),
                None if value.get() == "null" => {}
                None => drop(self.0.insert(key, value)),
            }
        }
        self
    }

    pub(super) fn to_json(&self) -> Vec<u8> {
        to_json(self)
    }

    /// As it is stored. A merge can make it larger than any one command could.
    pub(super) fn to_record(&self) -> Result<Vec<u8>, Reason> {
        let json = self.to_json();
        check_size(json.len()).map(|()| json)
    }

    fn has(&self, key: &str, wanted: &str) -> bool {
        let found = self.0.iter().find(|(name, _)| name.eq_ignore_ascii_case(key));
        let text = match (found, FLAGS.iter().find(|flag| flag.eq_ignore_ascii_case(key))) {
            (Some((_, raw)), _) => {
                serde_json::from_str(raw.get()).unwrap_or_else(|_| raw.get().to_owned())
            }
            (None, Some(flag)) => self.is(flag).to_string(),
            (None, None) => return false,
        };
        text.to_lowercase() == wanted.to_lowercase()
    }
}

/// The part of a response that carries a resource of the type with this name.
pub(in crate::lime) fn resource(name: &str, value: &impl Serialize) -> Envelope {
    Envelope { mime: Some(mime(name)), resource: to_raw_value(value).ok(), ..Envelope::default() }
}

/// The items that pass the query's filters, one page of them.
pub(super) fn collection(
    name: &str,
    mut items: Vec<Document>,
    location: &Location,
) -> Result<Envelope, Reason> {
    let (mut skip, mut take) = (0, 100);
    for (key, value) in &location.query {
        let number = || {
            value
                .parse()
                .map_err(|_| Code::BadArgument.because(format!("`{key}` must be a whole number")))
        };
        match key.trim_start_matches('$').to_ascii_lowercase().as_str() {
            "skip" => skip = number()?,
            "take" => take = number()?,
            _ => items.retain(|item| item.has(key, value)),
        }
    }
    let (total, mut bytes) = (items.len(), 0);
    let fits = |item: &Document| {
        bytes += item.to_json().len();
        bytes <= PAGE_BYTES
    };
    let page: Vec<_> = items.into_iter().skip(skip).take(take).take_while(fits).collect();
    Ok(resource(
        "collection",
        &Document::default().with("total", total).with("itemType", mime(name)).with("items", page),
    ))
}

fn check_size(bytes: usize) -> Result<(), Reason> {
    let too_large = || Code::Quota.because(format!("a resource is at most {RESOURCE_BYTES} bytes"));
    (bytes <= RESOURCE_BYTES).then_some(()).ok_or_else(too_large)
}

fn mime(name: &str) -> String {
    format!("application/vnd.lime.{name}+json")
}

const TEXTS: [&str; 17] = [
    "identity",
    "name",
    "fullName",
    "address",
    "city",
    "email",
    "phoneNumber",
    "cellPhoneNumber",
    "photoUri",
    "gender",
    "culture",
    "timeZoneName",
    "group",
    "message",
    "description",
    "alternativeAccount",
    "target",
];
const FLAGS: [&str; 13] = [
    "isPending",
    "sharePresence",
    "shareAccountInfo",
    "echo",
    "roundRobin",
    "promiscuous",
    "filterByDistance",
    "allowUnknownSender",
    "allowAnonymousSender",
    "allowGuestSender",
    "storeMessageContent",
    "encryptMessageContent",
    "publishToDirectory",
];
/// Leaves room for the rest of an envelope.
const PAGE_BYTES: usize = 900_000;

/// Others are sent it unasked, and list it by the hundred.
const RESOURCE_BYTES: usize = 16 * 1024;
