//! What limits this process's memory, and how much of each limit is in use.
//!
//! Where a file is missing, as all of them are on systems other than Linux, there is no such limit.

use std::fs;
use std::path::Path;

use rlimit::Resource;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Limit {
    pub name: &'static str,
    pub bytes: u64,
    pub used: u64,
}

impl Limit {
    pub fn free(self) -> u64 {
        self.bytes.saturating_sub(self.used)
    }
}

/// The files of one version of cgroups.
struct Cgroups {
    /// How `/proc/self/cgroup` names the hierarchy.
    controller: &'static str,
    mount: &'static str,
    limit: &'static str,
    usage: &'static str,
    /// The entries of `memory.stat` that the kernel frees when the room is needed.
    reclaimable: &'static [&'static str],
}

const CGROUPS: [Cgroups; 2] = [
    Cgroups {
        controller: "",
        mount: "sys/fs/cgroup",
        limit: "memory.max",
        usage: "memory.current",
        reclaimable: &["active_file", "inactive_file", "slab_reclaimable"],
    },
    Cgroups {
        controller: "memory",
        mount: "sys/fs/cgroup/memory",
        limit: "memory.limit_in_bytes",
        usage: "memory.usage_in_bytes",
        reclaimable: &["total_active_file", "total_inactive_file"],
    },
];

/// The tightest limit on memory that is written to. Past it, the kernel kills a process.
pub fn resident() -> Option<Limit> {
    resident_under(Path::new("/"))
}

/// The tightest limit on address space. Past it, an allocation fails.
///
/// Much of what counts as used is room that the allocator has reserved and not yet handed out.
pub fn address_space() -> Option<Limit> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let limits = [
        (Resource::AS, "VmSize:", "the limit on address space (ulimit -v)"),
        (Resource::DATA, "VmData:", "the limit on data (ulimit -d)"),
    ];
    let limits = limits.into_iter().filter_map(|(resource, entry, name)| {
        let bytes = resource.get_soft().ok().filter(|&bytes| bytes != rlimit::INFINITY)?;
        Some(Limit { name, bytes, used: number(&status, entry)? << 10 })
    });
    limits.min_by_key(|limit| limit.free())
}

/// What this process has written to and not given back.
pub fn own_resident_bytes() -> Option<u64> {
    Some(number(&fs::read_to_string("/proc/self/status").ok()?, "RssAnon:")? << 10)
}

fn resident_under(root: &Path) -> Option<Limit> {
    let memberships = fs::read_to_string(root.join("proc/self/cgroup")).unwrap_or_default();
    let groups = CGROUPS.iter().flat_map(|version| version.limits(root, &memberships));
    groups.chain(machine(root)).min_by_key(|limit| limit.free())
}

fn machine(root: &Path) -> Option<Limit> {
    let text = fs::read_to_string(root.join("proc/meminfo")).ok()?;
    let (total, available) = (number(&text, "MemTotal:")?, number(&text, "MemAvailable:")?);
    let used = total.saturating_sub(available);
    Some(Limit { name: "the machine's memory", bytes: total << 10, used: used << 10 })
}

impl Cgroups {
    /// Those of the process's group and of every group above it. In a container, the path may be
    /// the host's while the container's own group is mounted at the top, where this walk ends.
    fn limits(&self, root: &Path, memberships: &str) -> Vec<Limit> {
        let own = memberships.lines().find_map(|line| {
            let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
            controllers.split(',').any(|name| name == self.controller).then_some(path)
        });
        let groups = own.into_iter().flat_map(|path| Path::new(path.trim_matches('/')).ancestors());
        groups.filter_map(|group| self.limit_of(&root.join(self.mount).join(group))).collect()
    }

    fn limit_of(&self, group: &Path) -> Option<Limit> {
        let read = |name| fs::read_to_string(group.join(name)).ok();
        // A group without a limit says `max`, or a number that no machine reaches.
        let bytes = read(self.limit)?.trim().parse().ok()?;
        let usage: u64 = read(self.usage)?.trim().parse().ok()?;
        let stat = read("memory.stat").unwrap_or_default();
        let reclaimable = self.reclaimable.iter().filter_map(|name| number(&stat, name)).sum();
        Some(Limit { name: "the cgroup's limit", bytes, used: usage.saturating_sub(reclaimable) })
    }
}

/// The second word of the line whose first word is `name`.
fn number(text: &str, name: &str) -> Option<u64> {
    text.lines().find_map(|line| {
        let mut words = line.split_whitespace();
        words.next().filter(|&word| word == name).and(words.next())?.parse().ok()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const MEMINFO: (&str, &str) =
        ("proc/meminfo", "MemTotal: 100 kB\nMemFree: 1 kB\nMemAvailable:   60 kB\n");

    /// The limit and the free part of it, on a system that has these files.
    fn tightest(files: &[(&str, &str)]) -> Option<(u64, u64)> {
        let root = tempfile::tempdir().unwrap();
        for (name, text) in files {
            let path = root.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        resident_under(root.path()).map(|limit| (limit.bytes, limit.free()))
    }

    #[test]
    fn without_a_cgroup_the_machine_s_available_memory_is_the_limit() {
        assert_eq!(tightest(&[]), None);
        assert_eq!(tightest(&[MEMINFO]), Some((100 << 10, 60 << 10)));
    }

    #[test]
    fn a_parent_group_s_limit_holds_and_its_page_cache_is_not_in_use() {
        let files = [
            MEMINFO,
            ("proc/self/cgroup", "0::/pod/limpet\n"),
            ("sys/fs/cgroup/pod/limpet/memory.max", "max\n"),
            ("sys/fs/cgroup/pod/limpet/memory.current", "100\n"),
            ("sys/fs/cgroup/pod/memory.max", "1000\n"),
            ("sys/fs/cgroup/pod/memory.current", "990\n"),
            ("sys/fs/cgroup/pod/memory.stat", "file 800\ninactive_file 500\nactive_file 200\n"),
        ];
        assert_eq!(tightest(&files), Some((1000, 710)));
    }

    #[test]
    fn a_container_s_first_version_group_is_found_although_its_path_is_the_host_s() {
        let files = [
            MEMINFO,
            ("proc/self/cgroup", "5:cpu,cpuacct:/a\n4:memory:/docker/abc\n0::/\n"),
            ("sys/fs/cgroup/memory/memory.limit_in_bytes", "2000\n"),
            ("sys/fs/cgroup/memory/memory.usage_in_bytes", "1900\n"),
            ("sys/fs/cgroup/memory/memory.stat", "inactive_file 1\ntotal_inactive_file 900\n"),
        ];
        assert_eq!(tightest(&files), Some((2000, 1000)));
    }
}
