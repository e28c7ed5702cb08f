"""Datasets in the layouts that other tools train on."""
