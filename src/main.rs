//! The `mdx-config` command.

fn main() -> std::process::ExitCode {
    mdx_config::cli::main()
}
