//! The PROXY protocol, by which a load balancer passes on a client's address.

use std::io;
use std::net::IpAddr;

use ppp::{v1, v2};
use tokio::io::{AsyncRead, AsyncReadExt};

/// Reads a header of either version, and not a byte more. `None` is a header that names no client,
/// as a balancer's own health check has.
pub async fn read_header(socket: &mut (impl AsyncRead + Unpin)) -> io::Result<Option<IpAddr>> {
    let mut header = vec![0; SIGNATURE_BYTES];
    socket.read_exact(&mut header).await?;
    if header == v2::PROTOCOL_PREFIX {
        header.resize(SIGNATURE_BYTES + 4, 0);
        socket.read_exact(&mut header[SIGNATURE_BYTES..]).await?;
        let length = u16::from_be_bytes([header[14], header[15]]);
        socket.take(length.into()).read_to_end(&mut header).await?;
        let header = v2::Header::try_from(&header[..]).map_err(io::Error::other)?;
        return Ok(match (header.command, header.addresses) {
            (v2::Command::Proxy, v2::Addresses::IPv4(addresses)) => {
                Some(addresses.source_address.into())
            }
            (v2::Command::Proxy, v2::Addresses::IPv6(addresses)) => {
                Some(addresses.source_address.into())
            }
            _ => None,
        });
    }
    if !header.starts_with(b"PROXY ") {
        return Err(io::Error::other("it does not begin with a PROXY header"));
    }
    while !header.ends_with(b"\n") && header.len() < V1_BYTES {
        header.push(socket.read_u8().await?);
    }
    Ok(match v1::Header::try_from(&header[..]).map_err(io::Error::other)?.addresses {
        v1::Addresses::Tcp4(addresses) => Some(addresses.source_address.into()),
        v1::Addresses::Tcp6(addresses) => Some(addresses.source_address.into()),
        v1::Addresses::Unknown => None,
    })
}

/// That of version 2. The shortest header of version 1 is longer.
const SIGNATURE_BYTES: usize = 12;
const V1_BYTES: usize = 107;

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    fn read(mut bytes: &[u8]) -> Option<(Option<String>, &[u8])> {
        let client = read_header(&mut bytes).now_or_never().unwrap().ok()?;
        Some((client.map(|client| client.to_string()), bytes))
    }

    #[test]
    fn both_versions_are_read_exactly_and_neither_if_cut_short() {
        let v2 = |rest: &[u8]| [v2::PROTOCOL_PREFIX, rest].concat();
        for (header, client) in [
            (b"PROXY TCP4 192.0.2.7 192.0.2.1 5000 443\r\n".to_vec(), Some("192.0.2.7")),
            (b"PROXY TCP6 2001:db8::7 2001:db8::1 5000 443\r\n".to_vec(), Some("2001:db8::7")),
            (b"PROXY UNKNOWN\r\n".to_vec(), None),
            (v2(b"\x21\x11\x00\x10\xc0\x00\x02\x07\xc0\x00\x02\x01\x13\x88\x01\xbb\x04\x00\x01x"), Some("192.0.2.7")),
            (v2(b"\x20\x00\x00\x00"), None),
        ] {
            assert_eq!(read(&[&header, &b"GET"[..]].concat()), Some((client.map(str::to_owned), &b"GET"[..])));
            assert!((0..header.len()).all(|cut| read(&header[..cut]).is_none()));
        }
    }

    #[test]
    fn anything_else_is_refused() {
        for bytes in [
            &b"GET /channel HTTP/1.1\r\n"[..],
            b"PROXY TCP4 nonsense\r\n",
            &[b"PROXY ", &[b'x'; 200][..]].concat(),
        ] {
            assert_eq!(read(bytes), None);
        }
    }
}
