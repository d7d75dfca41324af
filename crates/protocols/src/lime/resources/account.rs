//! `/account`: a profile, and through it the account's credentials and inbox.

use base64::prelude::{BASE64_STANDARD, Engine};

use super::document::{Document, resource};
use super::{Command, Effect, Office, World, unknown_method};
use crate::lime::envelope::{Envelope, Method};
use crate::lime::{Code, Name, Reason};

/// It makes the account, if there is none.
pub struct AccountChange {
    /// Must be right if the account has a password, and either credential is to change.
    pub old_password: Option<Vec<u8>>,
    pub password: Option<Vec<u8>>,
    pub key: Option<Vec<u8>>,
    pub inbox_size: Option<u64>,
}

impl<W: World> Office<'_, W> {
    pub(super) async fn account(&self, command: &Command<'_>) -> Result<Effect, Reason> {
        let Command { owner, method, envelope, .. } = command;
        let profile = match method {
            Method::Get => {
                let profile = self.read(owner, SHELF, "").await?.unwrap_or_default();
                return self.describe_account(owner, profile).await.map(Effect::answer);
            }
            Method::Set | Method::Merge => {
                let mut document = Document::of(envelope, "account")?;
                let change = self.take_change(owner, &mut document)?;
                if owner.has_identity_of(&self.actor.name) && !self.actor.is_guest {
                    self.world.change_account(&owner.address, change).await?;
                }
                Some(self.put(owner, SHELF, "", document, *method).await?)
            }
            Method::Delete => self.world.clear(&owner.address, SHELF).await.map(|()| None)?,
            _ => return Err(unknown_method()),
        };
        let described = match profile {
            Some(profile) => Some(self.describe_account(owner, profile).await?),
            None => None,
        };
        self.announce(owner, "/account", described).await.map(|()| Effect::stored())
    }

    /// Takes out of the document all that must never be shown, or is not the client's to say.
    fn take_change(&self, owner: &Name, document: &mut Document) -> Result<AccountChange, Reason> {
        let mut secret = |key| {
            let decoded =
                document.take::<String>(key)?.map(|text| BASE64_STANDARD.decode(text)).transpose();
            decoded.map_err(|_| Code::BadArgument.because(format!("`{key}` must be in Base64")))
        };
        let change = AccountChange {
            old_password: secret("oldPassword")?,
            password: secret("password")?,
            key: secret("accessKey")?,
            inbox_size: document.take("inboxSize")?,
        };
        document.take::<bool>("isTemporary")?;
        let has_secret = change.password.is_some() || change.key.is_some();
        if has_secret
            && (self.actor.is_guest
                || !self.actor.is_private
                || !owner.has_identity_of(&self.actor.name))
        {
            return Err(Code::NotAllowed.because(
                "credentials are set by their owner, who is no guest, over an encrypted connection",
            ));
        }
        Ok(change)
    }

    async fn describe_account(&self, owner: &Name, profile: Document) -> Result<Envelope, Reason> {
        let inbox_size = self.world.inbox_size(&owner.address).await?;
        let document =
            profile.with("identity", owner.identity()).with("isTemporary", inbox_size.is_none());
        Ok(resource("account", &document.with("inboxSize", inbox_size.unwrap_or_default())))
    }
}

const SHELF: &str = "profile";
