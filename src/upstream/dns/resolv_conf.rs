//! Reads `resolv.conf` as glibc does: what cannot be understood is ignored, and the rest holds.

use std::net::{Ipv4Addr, SocketAddr, SocketAddrV6};
use std::time::Duration;

const PORT: u16 = 53;
/// These two are glibc's limits.
const MAX_NAMESERVERS: usize = 3;
const MAX_NDOTS: usize = 15;
/// Shorter than glibc's five seconds, so that a first round gets past a dead server.
const MAX_TIMEOUT: Duration = Duration::from_secs(2);

pub struct ResolvConf {
    /// Never empty.
    pub nameservers: Vec<SocketAddr>,
    /// Without final dots, so the root is the empty string.
    search: Vec<String>,
    pub options: Options,
}

#[derive(Clone, Copy)]
pub struct Options {
    /// A name with at least this many dots is tried as it is before the search list.
    pub ndots: usize,
    pub timeout: Duration,
    pub edns: bool,
    pub only_tcp: bool,
    pub no_aaaa: bool,
    /// A name without dots is tried only with the search list.
    pub no_tld_query: bool,
}

/// What else glibc takes into account.
#[derive(Default)]
pub struct Environment {
    /// Its domain is the search list when no other is given.
    pub hostname: String,
    /// The variable `LOCALDOMAIN`, which replaces the search list.
    pub local_domain: Option<String>,
    /// The variable `RES_OPTIONS`, which is read after the file's options.
    pub options: String,
    /// The names and indexes of network interfaces, for a server such as `fe80::1%eth0`.
    pub interfaces: Vec<(String, u32)>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            ndots: 1,
            timeout: MAX_TIMEOUT,
            edns: false,
            only_tcp: false,
            no_aaaa: false,
            no_tld_query: false,
        }
    }
}

impl Options {
    fn set(&mut self, option: &str) {
        let (name, value) = option.split_once(':').unwrap_or((option, ""));
        let digits = value.split(|c: char| !c.is_ascii_digit()).next().unwrap_or_default();
        let number: u16 = digits.parse().unwrap_or(if digits.is_empty() { 0 } else { u16::MAX });
        match name {
            "ndots" => self.ndots = usize::from(number).min(MAX_NDOTS),
            "timeout" => self.timeout = Duration::from_secs(number.max(1).into()).min(MAX_TIMEOUT),
            "edns0" => self.edns = true,
            "use-vc" => self.only_tcp = true,
            "no-aaaa" => self.no_aaaa = true,
            "no-tld-query" | "no_tld_query" => self.no_tld_query = true,
            _ => {}
        }
    }
}

impl ResolvConf {
    pub fn parse(text: &str, environment: &Environment) -> Self {
        let (mut nameservers, mut options) = (Vec::new(), Options::default());
        let mut search: Vec<&str> =
            environment.hostname.split_once('.').map(|(_, domain)| domain).into_iter().collect();
        // A keyword must begin its line, so comments and indented lines match none.
        for (keyword, rest) in text.lines().filter_map(|line| line.split_once([' ', '\t'])) {
            let words: Vec<&str> = rest.split_ascii_whitespace().collect();
            let Some(&first) = words.first() else { continue };
            match keyword {
                "nameserver" => nameservers.extend(nameserver(first, &environment.interfaces)),
                "domain" => search = vec![first],
                "search" => search = words,
                "options" => words.iter().for_each(|option| options.set(option)),
                _ => {}
            }
        }
        environment.options.split_ascii_whitespace().for_each(|option| options.set(option));
        if let Some(domains) = &environment.local_domain {
            search = domains.split_ascii_whitespace().collect();
        }
        nameservers.truncate(MAX_NAMESERVERS);
        if nameservers.is_empty() {
            nameservers.push((Ipv4Addr::LOCALHOST, PORT).into());
        }
        // glibc takes a comment after the domains for more domains, which no server knows.
        let domains = search.into_iter().take_while(|word| !word.starts_with(['#', ';']));
        let search = domains.map(|domain| domain.trim_matches('.').to_ascii_lowercase()).collect();
        Self { nameservers, search, options }
    }

    /// The full names to ask for, in order and without final dots.
    pub fn candidates(&self, name: &str) -> Vec<String> {
        if let Some(absolute) = name.strip_suffix('.') {
            return vec![absolute.to_owned()];
        }
        let dots = name.matches('.').count();
        let is_barred = dots == 0 && self.options.no_tld_query && !self.search.is_empty();
        let first = (dots >= self.options.ndots).then_some("");
        let last = (!is_barred).then_some("");
        let mut candidates = Vec::new();
        for domain in first.into_iter().chain(self.search.iter().map(String::as_str)).chain(last) {
            let full = if domain.is_empty() { name.to_owned() } else { format!("{name}.{domain}") };
            if !candidates.contains(&full) {
                candidates.push(full);
            }
        }
        candidates
    }
}

fn nameserver(word: &str, interfaces: &[(String, u32)]) -> Option<SocketAddr> {
    let Some((ip, scope)) = word.split_once('%') else {
        return Some(SocketAddr::new(word.parse().ok()?, PORT));
    };
    let named = interfaces.iter().find(|(name, _)| name == scope).map(|&(_, index)| index);
    let index = named.or_else(|| scope.parse().ok()).unwrap_or(0);
    Some(SocketAddrV6::new(ip.parse().ok()?, PORT, 0, index).into())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn candidates(text: &str, environment: &Environment, name: &str) -> String {
        ResolvConf::parse(text, environment).candidates(name).join(" ")
    }

    #[test]
    fn the_search_list_is_tried_in_the_order_of_glibc() {
        for (text, name, expected) in [
            ("search a b", "x", "x.a x.b x"),
            ("search a b", "x.y", "x.y x.y.a x.y.b"),
            ("search a b", "x.", "x"),
            ("search a\noptions rotate ndots:2 novel:7", "x.y", "x.y.a x.y"),
            ("search a\noptions ndots:0", "x", "x x.a"),
            ("search a\noptions ndots:99999999", "x.y.z", "x.y.z.a x.y.z"),
            ("search a\noptions no-tld-query", "x", "x.a"),
            ("search a\ndomain b c\nsearch \n search d\n;search e", "x", "x.b x"),
            ("domain b\nsearch\tA. . c a # d", "x", "x.a x x.c"),
        ] {
            assert_eq!(candidates(text, &Environment::default(), name), expected, "{text}");
        }
    }

    #[test]
    fn the_host_name_gives_a_default_and_the_variables_have_the_last_word() {
        let mut environment = Environment { hostname: "me.h.test".into(), ..Default::default() };
        assert_eq!(candidates("", &environment, "x"), "x.h.test x");
        assert_eq!(candidates("search a", &environment, "x"), "x.a x");
        environment.local_domain = Some("b c".into());
        environment.options = "ndots:0".into();
        assert_eq!(candidates("search a\noptions ndots:5", &environment, "x"), "x x.b x.c");
    }

    #[test]
    fn the_first_three_servers_that_can_be_read_are_used() {
        let environment =
            Environment { interfaces: vec![("eth0".into(), 7)], ..Default::default() };
        let servers = |text| format!("{:?}", ResolvConf::parse(text, &environment).nameservers);
        assert_eq!(servers(""), "[127.0.0.1:53]");
        assert_eq!(
            servers(
                "nameserver bad\nnameserver fe80::1%eth0\nnameserver 10.0.0.1 # ours\n\
                 sortlist x\nnameserver fe80::2%3\nnameserver 10.0.0.4"
            ),
            "[[fe80::1%7]:53, 10.0.0.1:53, [fe80::2%3]:53]"
        );
    }
}
