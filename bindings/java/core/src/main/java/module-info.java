/**
 * An embedded, crash-safe key-value store.
 *
 * <p>The module calls a native library, so start the JVM with {@code --enable-native-access=org.hashkv}, or with
 * {@code --enable-native-access=ALL-UNNAMED} when the jar is on the class path.
 */
module org.hashkv {
    exports org.hashkv;
}
