//! Who we are to a camera, and where it has sent us: sign-ins, cookies and redirects.

use std::collections::BTreeMap;

use url::Url;

use super::{Connection, Head, connection::is_encrypted, head::as_bytes, sign_in::SignIn};
use crate::{
    domain::{Camera, Error, Result, masking::masked},
    outputs::USER_AGENT,
};

const MOST_REDIRECTS: usize = 5;
const MOST_SIGN_INS: usize = 4;
const MOST_COOKIES: usize = 16;

pub struct Caller<'a> {
    camera: &'a Camera,
    /// The camera's address, or the one that it has redirected to.
    pub url: Url,
    redirects: usize,
    sign_in: Option<SignIn>,
    /// How often the request at hand has been refused.
    refusals: usize,
    cookies: BTreeMap<String, String>,
}

pub enum Verdict {
    Accepted,
    /// The same request is to be sent again, with a new sign-in.
    SignIn,
    /// All is to begin again at [`Caller::url`].
    Moved,
}

impl<'a> Caller<'a> {
    pub fn new(camera: &'a Camera) -> Self {
        let url = camera.url.reveal().clone();
        Self { camera, url, redirects: 0, sign_in: None, refusals: 0, cookies: BTreeMap::new() }
    }

    /// Goes back to the camera's own address. The sign-in that worked is kept.
    pub fn start_over(&mut self) {
        self.url = self.camera.url.reveal().clone();
        (self.redirects, self.refusals) = (0, 0);
    }

    pub async fn connect(&self) -> Result<Connection> {
        let opened = Connection::open(&self.url, self.camera.certificate_sha256).await;
        opened.map_err(|error| self.placed(error))
    }

    pub fn is_encrypted(&self) -> bool {
        is_encrypted(&self.url)
    }

    /// The headers that every request has, each with its line break.
    pub fn headers(&mut self, method: &str, uri: &str) -> String {
        let mut headers = format!("User-Agent: {USER_AGENT}\r\n");
        if !self.is_at_home() {
            return headers;
        }
        if let (Some(sign_in), Some(login)) = (&mut self.sign_in, self.camera.login()) {
            headers += &format!("Authorization: {}\r\n", sign_in.answer(login, method, uri));
        }
        if !self.cookies.is_empty() {
            let cookies: Vec<_> = self.cookies.values().map(String::as_str).collect();
            headers += &format!("Cookie: {}\r\n", cookies.join("; "));
        }
        headers
    }

    /// Secrets go only to the host that the admin named, and never in the clear if that was by TLS.
    fn is_at_home(&self) -> bool {
        let home = self.camera.url.reveal();
        let host = |url: &Url| url.host_str().map(str::to_ascii_lowercase);
        host(&self.url) == host(home) && (self.is_encrypted() || !is_encrypted(home))
    }

    /// What to do about a reply. RTSP and HTTP share their status codes.
    pub fn judge(&mut self, head: &Head) -> Result<Verdict> {
        self.keep_cookies(head);
        let refusals = std::mem::take(&mut self.refusals);
        match (head.status, head.get("location")) {
            (200..=299, _) => Ok(Verdict::Accepted),
            (300..=399, Some(location)) => self.follow(head.status, location),
            (401 | 403, _) if self.choose_sign_in(head, refusals) => {
                self.refusals = refusals + 1;
                Ok(Verdict::SignIn)
            }
            _ => Err(self.placed(self.refusal(head))),
        }
    }

    fn keep_cookies(&mut self, head: &Head) {
        for header in head.all("set-cookie") {
            let cookie = header.split(';').next().unwrap_or_default().trim();
            if let Some((name, _)) = cookie.split_once('=')
                && self.is_at_home()
            {
                self.cookies.insert(name.into(), cookie.into());
            }
            if self.cookies.len() > MOST_COOKIES {
                self.cookies.pop_first();
            }
        }
    }

    fn follow(&mut self, status: u16, location: &str) -> Result<Verdict> {
        let failed = |cause: &str| {
            Error::invalid(format!("the camera answered {status}, a redirect {cause}"))
        };
        let location = String::from_utf8_lossy(&as_bytes(location)).into_owned();
        let mut target = self.url.join(&location).map_err(|_| failed("to no valid address"))?;
        // These fail only for an address with no host, which is refused next.
        let _ = (target.set_password(None), target.set_username(""));
        target.set_fragment(None);
        let protocol = |url: &Url| url.scheme().trim_end_matches('s').to_owned();
        let shown = masked(&target);
        if protocol(&target) != protocol(&self.url) || !target.has_host() {
            return Err(failed(&format!("to another protocol: set url to {shown:.200}")));
        }
        if self.redirects == MOST_REDIRECTS {
            return Err(failed(&format!("that never ends, lastly to {shown:.200}")));
        }
        self.redirects += 1;
        self.url = target;
        Ok(Verdict::Moved)
    }

    /// Tries the offers in turn, Digest first, since a camera may offer one that it gets wrong.
    fn choose_sign_in(&mut self, head: &Head, refusals: usize) -> bool {
        if self.camera.login().is_none() || !self.is_at_home() || refusals == MOST_SIGN_INS {
            return false;
        }
        let mut offered: Vec<_> =
            head.all("www-authenticate").flat_map(SignIn::offered_in).collect();
        offered.sort_by_key(|sign_in| matches!(sign_in, SignIn::Basic));
        // Some expect Basic unasked, as curl sends it, and refuse without saying so.
        if head.get("www-authenticate").is_none() && self.sign_in.is_none() {
            offered.push(SignIn::Basic);
        }
        let Some(next) = offered.into_iter().nth(refusals) else { return false };
        self.sign_in = Some(next);
        true
    }

    fn refusal(&self, head: &Head) -> Error {
        let advice = match head.status {
            _ if head.protocol.starts_with("RTSP") && self.url.scheme().starts_with("http") => {
                ": this port speaks RTSP, so begin url with rtsp://"
            }
            401 if self.camera.login().is_none() => ": it needs a username and password",
            401 | 403 if self.camera.login().is_some() && !self.is_at_home() => {
                ": the password goes only to the host in url, so set url to this address"
            }
            401 if self.sign_in.is_none() => ": it wants a sign-in other than Basic or Digest",
            401 | 403 if self.sign_in.is_some() => ": it refuses this username and password",
            403 => ": it may need a username and password",
            404 => ": it has no such path",
            453 | 503 => ": it is busy, or has too many viewers",
            461 => ": it offers neither TCP nor UDP",
            _ => "",
        };
        Error::invalid(format!("the camera answered {}{advice}", head.status))
    }

    /// Says where the failure was, if not at the address that the admin knows.
    fn placed(&self, error: Error) -> Error {
        if self.redirects == 0 {
            return error;
        }
        error.within(format_args!("redirected to {:.200} ", masked(&self.url)))
    }
}
