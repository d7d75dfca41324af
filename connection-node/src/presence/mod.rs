//! Publishing who is connected here: logins and their ends, and the lease that vouches for them.

mod lease;
mod login;
mod registrar;

pub(crate) use lease::{Lease, keep_lease};
pub(crate) use login::Membership;
pub(crate) use registrar::{Registrar, write_registrations};
