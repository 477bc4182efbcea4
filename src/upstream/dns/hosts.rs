//! Reads the hosts file, and its place in `nsswitch.conf`.

use std::collections::HashMap;
use std::net::IpAddr;

/// The sorted addresses of each name and alias, in lower case.
pub struct Hosts(HashMap<String, Vec<IpAddr>>);

impl Hosts {
    /// A line that does not begin with an address is ignored, as by glibc.
    pub fn parse(text: &str) -> Self {
        let mut names: HashMap<String, Vec<IpAddr>> = HashMap::new();
        for line in uncommented(text) {
            let mut words = line.split_ascii_whitespace();
            let Some(Ok(ip)) = words.next().map(str::parse) else { continue };
            for name in words {
                names.entry(name.to_ascii_lowercase()).or_default().push(ip);
            }
        }
        for ips in names.values_mut() {
            ips.sort_unstable();
            ips.dedup();
        }
        Self(names)
    }

    pub fn get(&self, name: &str) -> Option<&[IpAddr]> {
        self.0.get(name).map(Vec::as_slice)
    }
}

/// Whether this `nsswitch.conf` puts DNS before the hosts file.
pub fn dns_comes_first(nsswitch: &str) -> bool {
    let lines = uncommented(nsswitch).filter_map(|line| line.split_once(':'));
    let sources = lines.filter(|(database, _)| database.trim() == "hosts").last();
    let mut sources = sources.unwrap_or_default().1.split([' ', '\t', '[', ']']);
    // `resolve` is systemd-resolved, which reads the hosts file before it asks DNS.
    sources.find(|source| ["files", "resolve", "dns"].contains(source)) == Some("dns")
}

fn uncommented(text: &str) -> impl Iterator<Item = &str> {
    text.lines().map(|line| line.split_once('#').map_or(line, |(before, _)| before))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_has_the_addresses_of_all_its_lines() {
        let hosts = Hosts::parse(
            "::2 shop_cache\n  10.0.0.2\tShop_Cache alias# gone\r\n#10.0.0.3 shop_cache\n\
             10.0.0.1 shop_cache shop_cache\nnonsense shop_cache\n10.0.0.4",
        );
        let ips = |name| format!("{:?}", hosts.get(name).unwrap_or_default());
        assert_eq!(ips("shop_cache"), "[10.0.0.1, 10.0.0.2, ::2]");
        assert_eq!(ips("alias"), "[10.0.0.2]");
        assert_eq!(ips("gone"), "[]");
    }

    #[test]
    fn dns_comes_first_only_where_nsswitch_says_so() {
        for text in ["hosts: dns files", "passwd: files\nhosts:\tmdns dns[NOTFOUND=return] files"] {
            assert!(dns_comes_first(text), "{text}");
        }
        for text in ["", "hosts: files dns", "#hosts: dns", "hosts: resolve dns", "networks: dns"] {
            assert!(!dns_comes_first(text), "{text}");
        }
    }
}
