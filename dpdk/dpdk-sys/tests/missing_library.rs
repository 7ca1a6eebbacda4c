use std::process::Command;

#[test]
fn a_missing_library_is_a_build_error_that_names_the_package() {
    let mut build_script = Command::new(env!("BUILD_SCRIPT"));
    let output = build_script
        .env("PKG_CONFIG_LIBDIR", "/nonexistent")
        .env_remove("PKG_CONFIG_PATH")
        .output()
        .unwrap();
    let printed = String::from_utf8_lossy(&output.stdout);
    assert!(
        printed
            .lines()
            .any(|line| line.starts_with("cargo::error=") && line.contains("libdpdk-dev")),
        "{printed}"
    );
}
