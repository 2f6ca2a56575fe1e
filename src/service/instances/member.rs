//! What this instance is called, and where the others reach it.

use std::net::{IpAddr, Ipv6Addr, SocketAddr, UdpSocket};

use axum::http::uri::Authority;
use xxhash_rust::xxh3::xxh3_64;

use crate::{
    journal::{host_name, random_id},
    service::{
        ServiceSettings,
        model::{InstanceRole, InstanceView},
        state_topic::Member,
    },
    support::{
        error::{Error, Result},
        text::quote,
    },
};

/// Kubernetes gives a pod's IPv6 address with no brackets, and `$(POD_IP):8081` adds none.
pub(in crate::service) fn with_brackets(address: String) -> String {
    match address.rsplit_once(':') {
        Some((host, port)) if host.parse::<Ipv6Addr>().is_ok() => format!("[{host}]:{port}"),
        _ => address,
    }
}

pub(in crate::service) fn check_address(address: &str) -> Result<()> {
    let authority = address.parse::<Authority>().ok();
    if authority
        .is_some_and(|authority| authority.port_u16().is_some() && !authority.host().is_empty())
        && !address.contains('@')
    {
        return Ok(());
    }
    Err(Error::input(format_args!(
        "cannot advertise {}: give HOST:PORT, such as 10.0.0.7:8081 or [fd00::7]:8081",
        quote(address)
    )))
}

pub(in crate::service) fn this_instance(settings: &ServiceSettings, bound: SocketAddr) -> Member {
    let host = host_name();
    let address_with = |port: u16, ip: Option<IpAddr>| match (&settings.advertised, ip) {
        (Some(address), _) => address.clone(),
        (None, Some(ip)) => SocketAddr::new(ip, port).to_string(),
        (None, None) => format!("{host}:{port}"),
    };
    let ip = if bound.ip().is_unspecified() && settings.advertised.is_none() {
        address_towards(&settings.kafka.brokers, bound)
    } else {
        Some(bound.ip())
    };
    let data = std::path::absolute(&settings.data).unwrap_or_default();
    let place = format!(
        "{host} {} {}",
        data.display(),
        address_with(settings.http.port(), ip)
    );
    Member {
        id: format!("{:016x}", xxh3_64(place.as_bytes())),
        process: random_id(),
        address: address_with(bound.port(), ip),
        host,
    }
}

/// The address from which this host reaches the first broker. Connecting a UDP socket sends
/// nothing.
fn address_towards(brokers: &str, bound: SocketAddr) -> Option<IpAddr> {
    let broker = brokers.split(',').next()?.trim().rsplit("://").next()?;
    let socket = UdpSocket::bind((bound.ip(), 0)).ok()?;
    socket.connect(broker).ok()?;
    Some(socket.local_addr().ok()?.ip().to_canonical())
}

impl Member {
    pub(super) fn view(&self, role: InstanceRole, problem: Option<String>) -> InstanceView {
        InstanceView {
            id: self.id.clone(),
            host: self.host.clone(),
            address: self.address.clone(),
            role,
            problem,
        }
    }
}
