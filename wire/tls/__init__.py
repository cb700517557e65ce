"""Certificates, mutual TLS and signatures."""
