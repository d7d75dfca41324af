//! Reading certificates and keys, with errors that say which file is wrong and how.

use std::path::{Path, PathBuf};

use rustls::RootCertStore;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, CertificateRevocationListDer, PrivateKeyDer};
use x509_parser::time::ASN1Time;

/// A certificate chain and its private key, in PEM. They may be one file.
#[derive(Clone, Debug)]
pub struct Identity {
    pub certificate: PathBuf,
    pub key: PathBuf,
}

type Chain = Vec<CertificateDer<'static>>;

impl Identity {
    /// Also returns when the certificate expires, in Unix seconds.
    pub(super) fn read(&self) -> Result<(Chain, PrivateKeyDer<'static>, i64), TlsError> {
        let (path, chain) = (&self.certificate, certificates(&self.certificate)?);
        let (_, leaf) = x509_parser::parse_x509_certificate(&chain[0])
            .map_err(|_| TlsError::Damaged(path.clone()))?;
        let (validity, now) = (leaf.validity(), ASN1Time::now());
        if validity.not_after < now {
            return Err(TlsError::Expired {
                path: path.clone(),
                at: validity.not_after.to_string(),
            });
        }
        if validity.not_before > now {
            return Err(TlsError::NotYetValid {
                path: path.clone(),
                at: validity.not_before.to_string(),
            });
        }
        let expiry = validity.not_after.timestamp();
        let key = all_in("private key", &self.key)?.swap_remove(0);
        Ok((chain, key, expiry))
    }

    pub(super) fn unusable(&self, cause: rustls::Error) -> TlsError {
        match cause {
            rustls::Error::InconsistentKeys(_) => TlsError::Mismatch(self.clone()),
            cause => TlsError::Unusable(self.clone(), cause),
        }
    }
}

pub(super) fn authorities(path: &Path) -> Result<RootCertStore, TlsError> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(certificates(path)?);
    if roots.is_empty() { Err(TlsError::NoAuthority(path.to_owned())) } else { Ok(roots) }
}

pub(super) fn revocation_lists(
    path: &Path,
) -> Result<Vec<CertificateRevocationListDer<'static>>, TlsError> {
    all_in("revocation list", path)
}

#[derive(Debug, thiserror::Error)]
pub enum TlsError {
    #[error("{path} is unreadable as a {what}: {cause}")]
    Unreadable { what: &'static str, path: PathBuf, cause: String },
    #[error("{0} is unreadable as a certificate: it is damaged")]
    Damaged(PathBuf),
    #[error("the certificate in {path} expired on {at}")]
    Expired { path: PathBuf, at: String },
    #[error("the certificate in {path} is not valid until {at}")]
    NotYetValid { path: PathBuf, at: String },
    #[error("the key in {} does not match the certificate in {}, which must be the first there", .0.key.display(), .0.certificate.display())]
    Mismatch(Identity),
    #[error("the certificate in {} and the key in {} cannot be used: {}", .0.certificate.display(), .0.key.display(), .1)]
    Unusable(Identity, rustls::Error),
    #[error("{0} holds no usable authority")]
    NoAuthority(PathBuf),
}

fn certificates(path: &Path) -> Result<Chain, TlsError> {
    all_in("certificate", path)
}

/// Never empty.
fn all_in<T: PemObject>(what: &'static str, path: &Path) -> Result<Vec<T>, TlsError> {
    let unreadable =
        |cause: &str| TlsError::Unreadable { what, path: path.to_owned(), cause: cause.to_owned() };
    let text = crate::text::read_pem(path).map_err(|error| unreadable(&error.to_string()))?;
    match T::pem_slice_iter(text.as_bytes()).collect::<Result<Vec<_>, _>>() {
        Ok(items) if items.is_empty() => Err(unreadable("it holds none in PEM")),
        // The library's own messages can quote the file, which may be a key.
        items => items.map_err(|_| unreadable("its PEM is malformed")),
    }
}
