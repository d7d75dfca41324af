//! Parsers for the values of settings. Their errors say what was expected.

use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::time::Duration;

use bytesize::ByteSize;
use ipnet::IpNet;
use trunkline_model::Limits;

type Parsed<T> = Result<T, &'static str>;

pub fn listen(text: &str) -> Parsed<SocketAddr> {
    let addresses = text.to_socket_addrs().into_iter().flatten();
    addresses
        .min_by_key(SocketAddr::is_ipv6)
        .ok_or("expected an address and a port, such as 0.0.0.0:8080")
}

pub fn host(text: &str) -> Parsed<String> {
    let is_host = (1..=260).contains(&text.len())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._:[]".contains(&byte));
    is_host.then(|| text.to_owned()).ok_or("expected a host name, with or without a port")
}

/// The name is not resolved here: it need not exist yet.
pub fn host_and_port(text: &str) -> Parsed<String> {
    let text = text.trim();
    let has_port = text.rsplit_once(':').is_some_and(|(name, port)| {
        host(name).is_ok() && port.parse::<u16>().is_ok_and(|port| port > 0)
    });
    has_port.then(|| text.to_owned()).ok_or("expected HOST:PORT")
}

pub fn network(text: &str) -> Parsed<IpNet> {
    let network = text.trim().parse().or_else(|_| text.trim().parse::<IpAddr>().map(IpNet::from));
    network.map_err(|_| "expected an IP address, or a network such as 10.0.0.0/8")
}

pub fn http_url(text: &str) -> Parsed<String> {
    let authority = text
        .strip_prefix("http://")
        .and_then(|rest| host_and_port(rest.trim_end_matches('/')).ok());
    authority.map(|_| text.to_owned()).ok_or("expected http://HOST:PORT")
}

pub fn origin(text: &str) -> Parsed<String> {
    let origin = text.trim().trim_end_matches('/');
    let is_origin = origin
        .split_once("://")
        .is_some_and(|(scheme, rest)| host(scheme).is_ok() && host(rest).is_ok());
    is_origin
        .then(|| origin.to_owned())
        .ok_or("expected an origin with no path, such as https://shop.example.com")
}

pub fn header(text: &str) -> Parsed<(String, String)> {
    text.split_once('=')
        .map(|(name, value)| (name.to_owned(), value.to_owned()))
        .ok_or("expected NAME=VALUE")
}

pub fn ratio(text: &str) -> Parsed<f64> {
    text.parse()
        .ok()
        .filter(|ratio| (0.0..=1.0).contains(ratio))
        .ok_or("expected a number from 0 to 1")
}

pub fn count<T: TryFrom<u64>>(text: &str) -> Parsed<T> {
    text.parse::<u64>()
        .ok()
        .filter(|&count| count > 0)
        .and_then(|count| count.try_into().ok())
        .ok_or("expected a whole number above 0")
}

pub fn size(text: &str) -> Parsed<usize> {
    let bytes = text
        .parse::<ByteSize>()
        .ok()
        .map(|size| size.as_u64())
        .filter(|bytes| (1..=1 << 50).contains(bytes));
    bytes
        .and_then(|bytes| bytes.try_into().ok())
        .ok_or("expected a size above 0, such as 4096, 64KiB or 1MiB")
}

pub fn body_size(text: &str) -> Parsed<usize> {
    Some(size(text)?)
        .filter(|&bytes| bytes <= Limits::BODY_CEILING)
        .ok_or("it can be 64MiB at most")
}

pub fn held_size(text: &str) -> Parsed<usize> {
    Some(size(text)?)
        .filter(|&bytes| bytes <= Limits::HELD_CEILING)
        .ok_or("it can be 256MiB at most")
}

/// A bare number is seconds. The ceiling keeps every sum with a clock from overflowing.
pub fn time(text: &str) -> Parsed<Duration> {
    let time = text.parse().map(Duration::from_secs).or_else(|_| humantime::parse_duration(text));
    time.ok()
        .filter(|time| *time <= TEN_YEARS)
        .ok_or("expected a time such as 500ms, 10s or 2h, and of ten years at most")
}

pub fn period(text: &str) -> Parsed<Duration> {
    Some(time(text)?).filter(|time| !time.is_zero()).ok_or("it must be longer than 0")
}

pub fn seconds(text: &str) -> Parsed<Duration> {
    Some(time(text)?).filter(|time| time.as_secs() > 0).ok_or("it must be at least 1s")
}

pub fn show_size(bytes: usize) -> String {
    ByteSize(bytes as u64).display().iec().to_string().replace(".0 ", "")
}

pub fn show_time(time: Duration) -> String {
    humantime::format_duration(time).to_string()
}

const TEN_YEARS: Duration = Duration::from_secs(3653 * 24 * 3600);
