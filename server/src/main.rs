//! The `plait` binary: the server, and the commands that talk to one.

mod api;
mod cli;
mod fetch;
mod https;
mod import;
mod jobs;
mod routes;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() {
    cli::main()
}
