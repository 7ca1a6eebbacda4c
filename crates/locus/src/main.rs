//! The `locus` program.

/// Packs the tables' cache-line-sized leaves without gaps, and onto transparent huge pages.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    locus::main()
}
