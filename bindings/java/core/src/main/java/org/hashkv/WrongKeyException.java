package org.hashkv;

/** The key or passphrase is wrong or missing, or was given for a store that is not encrypted. Nothing was changed. */
public final class WrongKeyException extends HashKVException {
    private static final long serialVersionUID = 1L;

    WrongKeyException(String message) {
        super(message);
    }
}
