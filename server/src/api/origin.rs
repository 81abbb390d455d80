//! Keeps the web pages of other sites from using a server through their visitor's browser.
//!
//! Such a page can send requests to any address that the browser reaches, and the browser names the
//! page in `Origin` or `Sec-Fetch-Site`. The page can also point its own host name at this server's
//! address, and then only `Host` gives it away. Programs other than browsers send none of the first
//! two, and are not affected.

use std::net::IpAddr;
use std::str::FromStr;

use axum::extract::Request;
use axum::response::{IntoResponse, Response};
use http::header::{
    ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_METHODS, ACCESS_CONTROL_ALLOW_ORIGIN,
    ACCESS_CONTROL_EXPOSE_HEADERS, ACCESS_CONTROL_MAX_AGE, ACCESS_CONTROL_REQUEST_HEADERS,
    ACCESS_CONTROL_REQUEST_METHOD, HOST, ORIGIN, VARY,
};
use http::uri::Authority;
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use plait_core::{Error, Result};
use serde::Deserialize;

const PREFLIGHT_SECONDS: u32 = 600;

/// A list such as `https://app.example.org,http://localhost:3000`, as browsers write them.
#[derive(Clone, Default, Deserialize)]
#[serde(try_from = "String")]
pub struct AllowedOrigins(Vec<String>);

/// A list of host names, without ports.
#[derive(Clone, Default, Deserialize)]
#[serde(try_from = "String")]
pub struct AllowedHosts(Vec<String>);

impl FromStr for AllowedOrigins {
    type Err = String;

    fn from_str(list: &str) -> Result<Self, String> {
        let origin = |entry: &str| {
            let (scheme, address) = entry.strip_suffix('/').unwrap_or(entry).split_once("://")?;
            let usual_port = if scheme == "https" { ":443" } else { ":80" };
            let address = address.strip_suffix(usual_port).unwrap_or(address);
            authority(address).map(|_| format!("{scheme}://{address}"))
        };
        entries(list, "an origin such as https://app.example.org", origin).map(Self)
    }
}

impl FromStr for AllowedHosts {
    type Err = String;

    fn from_str(list: &str) -> Result<Self, String> {
        let host =
            |entry: &str| authority(entry).filter(|it| it.host() == entry).map(|_| entry.into());
        entries(list, "a host name without a port", host).map(Self)
    }
}

impl TryFrom<String> for AllowedOrigins {
    type Error = String;

    fn try_from(list: String) -> Result<Self, String> {
        list.parse()
    }
}

impl TryFrom<String> for AllowedHosts {
    type Error = String;

    fn try_from(list: String) -> Result<Self, String> {
        list.parse()
    }
}

fn entries(
    list: &str,
    expected: &str,
    parse: impl Fn(&str) -> Option<String>,
) -> Result<Vec<String>, String> {
    let entries = list.split(',').map(str::trim).filter(|entry| !entry.is_empty());
    let entry = |entry: &str| {
        parse(&entry.to_ascii_lowercase()).ok_or_else(|| format!("{entry:?} is not {expected}"))
    };
    entries.map(entry).collect()
}

fn authority(text: &str) -> Option<Authority> {
    text.parse().ok().filter(|_| !text.contains(['*', '@']))
}

pub struct Origins {
    origins: AllowedOrigins,
    hosts: AllowedHosts,
    serves_tls: bool,
}

impl Origins {
    /// `own_addresses` are the `HOST:PORT`s in the node's settings, whose hosts are allowed too.
    pub fn new<'a>(
        origins: AllowedOrigins,
        mut hosts: AllowedHosts,
        own_addresses: impl Iterator<Item = &'a str>,
        serves_tls: bool,
    ) -> Self {
        hosts.0.extend(own_addresses.map(|address| without_port(address).to_owned()));
        Self { origins, hosts, serves_tls }
    }

    /// An address cannot be pointed elsewhere, so only names need to be known.
    pub(super) fn check_host(&self, request: &Request) -> Result<()> {
        let Some(address) = request.headers().get(HOST) else { return Ok(()) };
        let address = String::from_utf8_lossy(address.as_bytes());
        let host = without_port(&address);
        let mut names = self.hosts.0.iter().map(String::as_str).chain(["localhost"]);
        if host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
            || names.any(|name| name.eq_ignore_ascii_case(host))
        {
            return Ok(());
        }
        Err(Error::forbidden(format!(
            "this node has no tokens, and does not know itself as {host:?}: add that name to the \
             setting allow_hosts"
        )))
    }

    /// The request's `Origin`, if the operator has listed it.
    pub(super) fn allowed(&self, headers: &HeaderMap) -> Option<HeaderValue> {
        let is_listed = |page: &&HeaderValue| self.origins.0.iter().any(|listed| *page == listed);
        headers.get(ORIGIN).filter(is_listed).cloned()
    }

    /// Refuses what a browser sends for another site's page, except a link to something public.
    pub(super) fn check_page(&self, request: &Request, is_public: bool) -> Result<()> {
        let headers = request.headers();
        let page = match (headers.get(ORIGIN), headers.get("sec-fetch-site")) {
            (Some(page), _) if !self.is_own(page, headers) => format!("{page:?}"),
            (None, Some(site)) if site != "same-origin" && site != "none" && !is_public => {
                "another site".into()
            }
            _ => return Ok(()),
        };
        Err(Error::forbidden(format!(
            "the request comes from a web page of {page}, which is not in the setting allow_origins"
        )))
    }

    fn is_own(&self, page: &HeaderValue, headers: &HeaderMap) -> bool {
        // A proxy may add TLS, but none takes it away.
        let plain = page.as_bytes().strip_prefix(b"http://").filter(|_| !self.serves_tls);
        let address = plain.or_else(|| page.as_bytes().strip_prefix(b"https://"));
        address.zip(headers.get(HOST)).is_some_and(|(page, own)| page == own.as_bytes())
    }

    /// The answer to a browser that asks whether a listed origin may send a request.
    pub(super) fn preflight(&self, request: &Request) -> Option<Response> {
        let headers = request.headers();
        let page = self.allowed(headers).filter(|_| request.method() == Method::OPTIONS)?;
        let method = headers.get(ACCESS_CONTROL_REQUEST_METHOD)?.clone();
        let mut response = StatusCode::NO_CONTENT.into_response();
        let granted = response.headers_mut();
        granted.insert(ACCESS_CONTROL_ALLOW_METHODS, method);
        granted.insert(ACCESS_CONTROL_MAX_AGE, PREFLIGHT_SECONDS.into());
        if let Some(names) = headers.get(ACCESS_CONTROL_REQUEST_HEADERS) {
            granted.insert(ACCESS_CONTROL_ALLOW_HEADERS, names.clone());
        }
        share(&mut response, page);
        Some(response)
    }
}

/// Lets `page` read the reply, but not on the strength of a password that the browser remembers.
pub(super) fn share(response: &mut Response, page: HeaderValue) {
    let headers = response.headers_mut();
    headers.insert(ACCESS_CONTROL_ALLOW_ORIGIN, page);
    headers.insert(ACCESS_CONTROL_EXPOSE_HEADERS, HeaderValue::from_static("*"));
    headers.append(VARY, HeaderValue::from_static("Origin"));
}

/// Offering Basic to a page's script makes the browser ask its user for a password.
pub(super) fn is_from_script(headers: &HeaderMap) -> bool {
    headers.contains_key(ORIGIN)
        || headers.get("sec-fetch-mode").is_some_and(|mode| mode != "navigate")
}

fn without_port(address: &str) -> &str {
    let is_port = |(_, port): &(&str, &str)| port.bytes().all(|byte| byte.is_ascii_digit());
    address.rsplit_once(':').filter(is_port).map_or(address, |(host, _)| host)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lists_are_read_as_browsers_write_their_entries() {
        let AllowedOrigins(origins) = "HTTPS://App.test:443/, http://[::1]:3000".parse().unwrap();
        assert_eq!(origins, ["https://app.test", "http://[::1]:3000"]);
        for list in ["*", "null", "app.test", "https://*.test", "https://app.test/path"] {
            assert!(list.parse::<AllowedOrigins>().is_err(), "{list}");
        }
        for list in ["*", "db.test:7420", "http://db.test"] {
            assert!(list.parse::<AllowedHosts>().is_err(), "{list}");
        }
    }
}
